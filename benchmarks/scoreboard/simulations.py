"""A case's simulations, and the two datasets that they become."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from hpc_ldm import Trajectory
from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.geometry import Geometry
from hpc_ldm.data.splits import HoldOut, intervals
from hpc_ldm.data.writer import Labels, store_dataset

IMPORT_SHARES = HoldOut(val=0.1, test=0.2, seed=0)


def head(run: Trajectory, count: int | None) -> Trajectory:
    return replace(run, t=run.t[:count], u=run.u[:count])


@dataclass(frozen=True)
class Simulations:
    """Exact runs, and what a user's files would hold of them."""

    runs: Sequence[Trajectory]
    kept: int | None = None  # The files end after this many snapshots. Later ones only measure the error's growth.
    noise: float = 0.0  # The files have Gaussian noise of this share of the data's root mean square.
    hold_out: HoldOut = IMPORT_SHARES
    tests: Sequence[Trajectory] = ()  # These runs take the place of a held-out share.
    geometry: Geometry = field(default_factory=Geometry)
    # It takes any parameters (run, parameter) to exact runs of 2.5 times the trained time.
    solve: Callable[[np.ndarray], Sequence[Trajectory]] | None = None

    def write(self, folder: Path) -> None:
        """Writes `data`, which every method fits to, and `truth`, which has the test runs whole and exact."""
        given = [head(run, self.kept) for run in (*self.runs, *self.tests)]
        if self.noise:
            random = np.random.default_rng(self.hold_out.seed)
            level = self.noise * np.sqrt(np.mean([run.u**2 for run in given]))
            given = [replace(run, u=run.u + random.normal(0, level, run.u.shape)) for run in given]
        count = len(self.runs)
        if count == 1:
            trajectories = given
            tested = [0]
        else:
            hold_out = replace(self.hold_out, test=0) if self.tests else self.hold_out
            splits = hold_out.splits(np.stack([run.mu for run in self.runs]))
            tested = splits.setdefault("test", list(range(count, len(given))))
            trajectories = {name: [given[number] for number in numbers] for name, numbers in splits.items()}
        exact = [*self.runs, *self.tests]
        for name, content in (("truth", {"train": [exact[number] for number in tested]}), ("data", trajectories)):
            if not (folder / name).exists():
                store_dataset(folder / name, content, Labels(self.geometry), self.hold_out)


@dataclass(frozen=True)
class Task:
    """What every method gets: runs to fit, runs that choose its settings, and queries."""

    data: Path
    truth: Path | None = None  # Without it, the test split is exact as it is.
    test_split: str = "test"

    @cached_property
    def store(self) -> DatasetStore:
        return DatasetStore(self.data)

    @property
    def is_lone(self) -> bool:
        return len(self.store.manifest.splits["train"]) == 1

    @cached_property
    def spans(self) -> dict[str, range]:
        """The snapshots of a run in the dataset that train, that validate and that test."""
        return intervals(self.store.manifest, self.store.times(0))

    @cached_property
    def train(self) -> list[Trajectory]:
        return [head(run, self.spans["train"].stop) for run in self._split("train")]

    @cached_property
    def val(self) -> list[Trajectory]:
        return [head(run, self.spans["validation"].stop) for run in self._split("train" if self.is_lone else "val")]

    def tests(self) -> Iterator[tuple[Trajectory, np.ndarray]]:
        """Pairs each exact test run with the initial state that a user would have of it, noise included."""
        given = self._split("train" if self.is_lone else self.test_split)
        if self.truth is None:
            return ((run, run.u[0]) for run in given)
        truth = DatasetStore(self.truth)
        return ((truth.read(number), run.u[0]) for number, run in enumerate(given))

    def _split(self, name: str) -> Iterator[Trajectory]:
        return map(self.store.read, self.store.manifest.splits[name])
