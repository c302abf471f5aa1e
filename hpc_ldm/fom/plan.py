"""What a config asks `generate` to write. It does not depend on the number of ranks."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from hpc_ldm.config.schema import BUILT_IN, Config, ProblemSettings, SamplingSettings, SettingsOrigin
from hpc_ldm.data.manifest import MANIFEST_NAME, Manifest, Shard
from hpc_ldm.data.shards import open_trajectory, shard_name
from hpc_ldm.data.splits import added_splits
from hpc_ldm.data.trajectory import MOST_TRAJECTORIES
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.fom.black_box import BlackBox
from hpc_ldm.fom.failures import Failure
from hpc_ldm.fom.ranks import Ranks
from hpc_ldm.fom.sampling import Seed, parameter_sets, signal_seed
from hpc_ldm.fom.simulator import simulator_of
from hpc_ldm.fom.user_code import code_digest
from hpc_ldm.provenance import provenance
from hpc_ldm.records import Record, VersionedRecord

_MOST_ALONE = 256  # Up to so many added simulations get a shard each, so that as many ranks can share them.


class Addition(Record):
    """Parameters that `--append` has added. Their trajectories are numbered from `first` on."""

    first: int
    mu: tuple[tuple[float, ...], ...]
    splits: dict[str, tuple[int, ...]]  # Each has these rows of mu.
    shard_size: int


class DatasetRequest(VersionedRecord):
    """The settings that decide a dataset's content."""

    FORMAT = "plan"

    problem: ProblemSettings
    sampling: SamplingSettings
    origin: SettingsOrigin | None
    code: str | None = None  # This is the SHA-256 of a user's own file.
    earlier_code: tuple[str, ...] = ()  # Shards that were kept on request came from these versions of it.
    geometry: str | None = None  # This is the digest of its mesh or bounds, which may come from another file.
    additions: tuple[Addition, ...] = ()

    def content(self) -> dict[str, Any]:
        return self.model_dump(include={"problem", "sampling", "code", "geometry"})

    @staticmethod
    def of(manifest: Manifest, folder: Path) -> "DatasetRequest | None":
        """Reads the request in a manifest, or returns None for a dataset that `generate` did not make."""
        stored = manifest.provenance.get("request")
        return None if stored is None else DatasetRequest.parse(json.dumps(stored), folder / MANIFEST_NAME)


@dataclass(frozen=True)
class Task:
    """The work for one shard: its file, the numbers, parameters and seeds to solve, and what the file holds already."""

    file: str
    numbers: list[int]
    mu: np.ndarray
    seeds: list[Seed]
    kept: Shard | None


class Plan:
    """The parameters of every split, dealt into shards, and the simulator that solves them."""

    def __init__(self, config: Config, begun: DatasetRequest | None = None) -> None:
        """A dataset that has `begun` keeps its settings, and takes only the place of a user's file from `config`."""
        if config.problem is None or config.sampling is None:
            raise HpcLdmError(
                "The config has no [problem] to solve. Add one, or start from a preset: base = 'burgers'."
            )
        name = config.problem.name
        sampling = begun.sampling if begun else config.sampling
        self.settings = (begun.problem if begun else config.problem).model_copy(update={"name": name})
        self.simulator = simulator_of(self.settings, len(sampling.low))
        self.request = begun or DatasetRequest(
            problem=config.problem.model_copy(update={"name": Path(name).name}),  # A project may move.
            sampling=config.sampling,
            origin=config.origin,
            code=None if name in BUILT_IN else code_digest(name),
            geometry=None if name in BUILT_IN else self.simulator.geometry.digest(),
        )
        self._check(sampling)
        sets = parameter_sets(sampling)
        self.mu = dict(enumerate(np.concatenate(list(sets.values()))))
        numbers = iter(self.mu)
        self.splits = {name: tuple(next(numbers) for _ in rows) for name, rows in sets.items()}
        self._shard_of = {number: number // sampling.shard_size for number in self.mu}
        for addition in self.request.additions:
            self._take(addition)

    @property
    def shard_count(self) -> int:
        return len(set(self._shard_of.values()))

    def add(self, mu: np.ndarray, splits: Mapping[str, Sequence[int]], first: int) -> None:
        """Adds the rows that are not planned yet, to a dataset that has these splits and no number from `first` on."""
        for name, values in zip(self.simulator.parameters, mu.T, strict=True):
            if name in self.simulator.positive and values.min() <= 0:
                raise HpcLdmError(f"--params puts {name} at {values.min():g}. It must be positive.")
        if self.simulator.draws:  # Other signals make other runs of the same parameters.
            rows = [] if any(np.array_equal(one.mu, mu) for one in self.request.additions) else mu.tolist()
        else:
            known = set(map(_rounded, self.mu.values()))
            rows = [row for key, row in {_rounded(row): row.tolist() for row in mu}.items() if key not in known]
        if not rows:
            return
        sampling = self.request.sampling
        addition = Addition(
            first=max(first, 1 + max(self.mu)),
            mu=tuple(rows),
            splits={k: tuple(v) for k, v in added_splits(splits, np.array(rows), None, 0.0, sampling.seed).items()},
            shard_size=1 if len(rows) <= _MOST_ALONE else sampling.shard_size,
        )
        self.request = self.request.model_copy(update={"additions": (*self.request.additions, addition)})
        self._take(addition)

    def _take(self, addition: Addition) -> None:
        """An added shard has its first trajectory's number, which no other shard can have."""
        for row, mu in enumerate(addition.mu):
            self.mu[addition.first + row] = np.array(mu)
            self._shard_of[addition.first + row] = addition.first + row - row % addition.shard_size
        for name, rows in addition.splits.items():
            self.splits[name] = (*self.splits.get(name, ()), *(addition.first + row for row in rows))

    def tasks(self, numbers: Iterable[int], shards: Mapping[str, Shard]) -> list[Task]:
        """Deals these trajectories into their shards, of which `shards` holds those that have a file."""
        members = {
            shard_name(index): list(same) for index, same in groupby(sorted(numbers), self._shard_of.__getitem__)
        }
        sampling = self.request.sampling
        return [
            Task(
                file,
                own,
                np.array([self.mu[number] for number in own]),
                [signal_seed(sampling, number) for number in own],
                shards.get(file),
            )
            for file, own in members.items()
        ]

    def splits_of(self, shards: list[Shard], before: Manifest | None) -> dict[str, tuple[int, ...]]:
        """Leaves out the trajectories that no shard holds, and keeps those that `import` has put in `before`."""
        stored = {number for shard in shards for number in shard.trajectories}
        listed = before.splits if before else {}
        splits = {
            name: tuple(sorted(stored.intersection([*self.splits.get(name, ()), *listed.get(name, ())])))
            for name in (*self.splits, *listed)
        }
        return {name: numbers for name, numbers in splits.items() if numbers}

    def dry_run(self, ranks: Ranks) -> None:
        """Tries the user's code at the ends and the middle of the box. Failing at one of them is no reason to stop."""
        sampling = self.request.sampling
        self.simulator.dry_run(np.linspace(sampling.low, sampling.high, 3), ranks)

    def manifest(
        self, shards: list[Shard], failures: list[Failure], seconds: list[float], folder: Path, before: Manifest | None
    ) -> Manifest:
        """The simulations of this command took these `seconds`. A dataset that is mended or grown keeps its own."""
        settings = self.settings
        simulator = self.simulator
        shards = sorted(shards, key=lambda shard: shard.trajectories)
        may_differ = isinstance(simulator, BlackBox) or simulator.draws or self.request.earlier_code
        t, (*space, fields), inputs = _common_form(shards if may_differ else shards[:1], folder)
        shares = (settings.train_fraction, settings.train_fraction + settings.validation_fraction)
        ends = [None if settings.train_fraction == 1 else t[max(1, round(share * (len(t) - 1)))] for share in shares]
        solvers = solvers_of(shards)
        libraries = ["h5py", "scipy", *(["petsc4py"] if "petsc" in solvers.split(" and ") else [])]
        coords = before.coords if before else None
        timed = before.provenance.get("solver_seconds") if before else None
        timed = timed or (float(np.median(seconds)) if seconds else None)
        return Manifest(
            space=tuple(space),
            fields=simulator.fields(fields),
            parameters=simulator.parameters,
            inputs=simulator.inputs(inputs),
            train_until=ends[0],
            validate_until=ends[1],
            splits=self.splits_of(shards, before),
            shards=tuple(shards),
            coords=coords if coords and not coords.fault(folder, thorough=True) else simulator.geometry.write(folder),
            extent=simulator.geometry.extent,
            provenance={
                "solver": solvers,
                "solver_seconds": timed,
                **provenance(*libraries),
                "request": self.request.model_dump(),
                **({"failed": [failure.model_dump() for failure in failures]} if failures else {}),
            },
        )

    def _check(self, sampling: SamplingSettings) -> None:
        names = self.simulator.parameters
        if len(sampling.low) != len(names):
            raise HpcLdmError(f"The lists in [sampling] need one entry for each of: {', '.join(names)}.")
        for name, lowest in zip(names, sampling.outer[0], strict=True):
            if name in self.simulator.positive and lowest <= 0:
                raise HpcLdmError(f"sampling.outer_low puts {name} at {lowest:g}. It must be positive.")
        if sampling.signals > 1 and not self.simulator.draws:
            raise HpcLdmError(
                f"sampling.signals is {sampling.signals}, but {self.settings.name} draws no inputs, so the simulations "
                "would be alike. Give a class the method draw_inputs(self, t, rng), or a function the argument rng."
            )
        if max(sampling.size, (sampling.interp or 0) if sampling.count else 0) > MOST_TRAJECTORIES:
            asking = "sampling.count or sampling.interp" if sampling.count else "sampling.points"
            asking += "" if sampling.signals == 1 else ", times sampling.signals,"
            raise HpcLdmError(f"{asking} asks for more than {MOST_TRAJECTORIES:,} trajectories. Lower it.")


def _rounded(mu: np.ndarray) -> str:
    return " ".join(f"{value + 0:.9e}" for value in mu.tolist())


def solvers_of(shards: list[Shard], *others: str) -> str:
    names = {name for shard in shards if shard.solver for name in shard.solver.split(" and ")}
    return " and ".join(sorted({*names, *others}))


def _common_form(shards: list[Shard], folder: Path) -> tuple[np.ndarray, tuple[int, ...], int]:
    """Returns the first trajectory's times, the shape of every snapshot, and the number of every run's inputs."""
    inputs = set()
    forms: dict[tuple[int, ...], np.ndarray] = {}
    for file, number in ((shard.file, number) for shard in shards for number in shard.trajectories):
        with open_trajectory(folder / file, number) as group:
            forms.setdefault(group["u"].shape[1:], group["t"][()])
            inputs.add(group["inputs"].shape[1] if "inputs" in group else 0)
    if len(inputs) > 1:
        raise HpcLdmError(
            f"The simulations in {folder} have {sorted(inputs)} inputs. Give all the same, and choose another --out."
        )
    if len(forms) > 1:
        raise HpcLdmError(
            f"The snapshots in {folder} have the shapes {list(forms)}. "
            "Make the function give one, and choose another --out."
        )
    shape, t = forms.popitem()
    return t, shape, inputs.pop()
