"""What a config asks `generate` to write. It does not depend on the number of ranks."""

import json
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpc_ldm.config.schema import Config, ProblemSettings, SamplingSettings
from hpc_ldm.data.manifest import MANIFEST_NAME, Manifest, Shard
from hpc_ldm.data.shards import shard_name
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.files import Record, parse_record
from hpc_ldm.fom.problems import PROBLEMS
from hpc_ldm.fom.sampling import parameter_sets
from hpc_ldm.fom.solver import snapshot_times
from hpc_ldm.provenance import provenance

_MOST_TRAJECTORIES = 1_000_000
_MOST_NODES = 2**22
_LARGEST_TRAJECTORY = 8 * 2**30


class Request(Record):
    """The settings that decide a dataset's content."""

    format_version: int = 1
    problem: ProblemSettings
    sampling: SamplingSettings

    @staticmethod
    def of(manifest: Manifest, folder: Path) -> "Request | None":
        """None for a dataset that `generate` did not make."""
        stored = manifest.provenance.get("request")
        return None if stored is None else parse_record(Request, json.dumps(stored), folder / MANIFEST_NAME)


@dataclass(frozen=True)
class Task:
    """One shard."""

    file: str
    numbers: range
    mu: np.ndarray


class Plan:
    def __init__(self, config: Config) -> None:
        if config.problem is None or config.sampling is None:
            raise HpcLdmError(
                "The config has no [problem] to solve. Add one, or start from a preset: base = 'burgers'."
            )
        self.request = Request(problem=config.problem, sampling=config.sampling)
        self.problem = PROBLEMS[config.problem.name]
        self.space = (config.problem.nodes,) * len(self.problem.bounds)
        self.trajectory_bytes = 4 * (config.problem.steps + 1) * math.prod(self.space) * len(self.problem.fields)
        self._check(config.sampling)
        sets = parameter_sets(config.sampling)
        mu = np.concatenate(list(sets.values()))
        numbers = iter(range(len(mu)))
        self.splits = {name: tuple(next(numbers) for _ in rows) for name, rows in sets.items()}
        size = config.sampling.shard_size
        self.tasks = [
            Task(shard_name(index), range(len(mu))[first : first + size], mu[first : first + size])
            for index, first in enumerate(range(0, len(mu), size))
        ]

    def manifest(self, shards: list[Shard]) -> Manifest:
        settings = self.request.problem
        t = snapshot_times(settings)
        solvers = sorted({shard.solver for shard in shards if shard.solver})
        libraries = ["h5py", "scipy", *(["petsc4py"] if "petsc" in solvers else [])]
        return Manifest(
            space=self.space,
            fields=self.problem.fields,
            parameters=self.problem.parameters,
            train_until=t[round(settings.train_fraction * settings.steps)],
            validate_until=t[round((settings.train_fraction + settings.validation_fraction) * settings.steps)],
            splits=self.splits,
            shards=tuple(sorted(shards, key=lambda shard: shard.trajectories)),
            provenance={
                "solver": " and ".join(solvers),
                **provenance(*libraries),
                "request": self.request.model_dump(),
            },
        )

    def _check(self, sampling: SamplingSettings) -> None:
        names = self.problem.parameters
        if len(sampling.low) != len(names):
            raise HpcLdmError(f"The lists in [sampling] need one entry for each of: {', '.join(names)}.")
        for name, lowest in zip(names, sampling.outer_low, strict=True):
            if name in self.problem.positive and lowest <= 0:
                raise HpcLdmError(f"sampling.outer_low puts {name} at {lowest:g}. It must be positive.")
        if math.prod(sampling.points) > _MOST_TRAJECTORIES:
            raise HpcLdmError(f"sampling.points asks for more than {_MOST_TRAJECTORIES:,} trajectories. Lower it.")
        if math.prod(self.space) > _MOST_NODES or self.trajectory_bytes > _LARGEST_TRAJECTORY:
            raise HpcLdmError(
                f"A trajectory would have {math.prod(self.space):,} nodes and {self.trajectory_bytes / 2**30:.1f} GiB. "
                f"The limits are {_MOST_NODES:,} and {_LARGEST_TRAJECTORY >> 30} GiB: "
                "lower problem.nodes or problem.steps."
            )
