"""Adds trajectories to a dataset: all of them or none, in shards of their own, and without moving any other."""

import hashlib
import logging
import shutil
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hpc_ldm.claims import claim
from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.manifest import PLAN_NAME, Manifest, Shard, read_manifest
from hpc_ldm.data.new_folder import staging_within
from hpc_ldm.data.shards import open_trajectory
from hpc_ldm.data.splits import added_splits, intervals
from hpc_ldm.data.trajectory import Trajectory, check_scale, checked, field_ranges, joined_ranges, real_array
from hpc_ldm.data.writer import write_shards
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.files import writing

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Added:
    """What an append has done."""

    splits: dict[str, list[int]]
    ranges: np.ndarray | None  # The new trajectories' fields have these (lowest and highest, field).


@contextmanager
def open_to_append(folder: Path) -> Iterator[DatasetStore]:
    read_manifest(folder)  # A claim would make a folder that is missing.
    with claim(folder):
        store = DatasetStore(folder)
        if "request" in store.manifest.provenance and (folder / PLAN_NAME).exists():
            raise HpcLdmError(f"A `generate` has not finished in {folder}. Run it again before you add to the dataset.")
        yield store


def append(
    store: DatasetStore,
    named: Iterable[tuple[str, Trajectory]],
    val: float | None = None,
    test: float = 0.0,
    seed: int = 0,
) -> Added:
    """Takes trajectories in the dataset's own layout, each with a name for messages. The manifest is replaced last."""
    manifest = store.manifest
    arrivals = _Arrivals(store)
    with staging_within(store.folder) as staging:
        shards = write_shards(staging, arrivals.admitted(named), lambda: manifest.precision, are_added=True)
        if not shards:
            return Added({}, None)
        free = [number for number in arrivals.mu if number not in arrivals.bound]
        mu = np.array([arrivals.mu[number] for number in free]).reshape(len(free), len(manifest.parameters))
        splits: dict[str, list[int]] = defaultdict(list)
        for name, rows in added_splits(manifest.splits, mu, val, test, seed).items():
            splits[name] += [free[row] for row in rows]
        for number, name in arrivals.bound.items():
            splits[name].append(number)
        # This one only lists what to take back if the command is killed.
        manifest.model_copy(update={"shards": tuple(shards), "splits": {}, "coords": None}).write(staging)
        for shard in shards:
            if (target := store.folder / shard.file).exists():
                raise HpcLdmError(f"{target} exists and is no part of the dataset. Move it away.")
            with writing(target):
                shutil.move(staging / shard.file, target)
        _grown(manifest, shards, splits).write(store.folder)
    return Added(dict(splits), joined_ranges(arrivals.ranges))


def _grown(manifest: Manifest, shards: Sequence[Shard], added: Mapping[str, Sequence[int]]) -> Manifest:
    splits = {
        name: (*manifest.splits.get(name, ()), *sorted(added.get(name, ()))) for name in (*manifest.splits, *added)
    }
    return Manifest(**{**dict(manifest), "splits": splits, "shards": (*manifest.shards, *shards)})


class _Arrivals:
    """Checks and numbers new trajectories, and knows those that the dataset has already.

    A run with the parameters, the start and the inputs of a stored one joins that one's split, or a test could be
    trained on. If its snapshots are the same too, it is passed over.
    """

    def __init__(self, store: DatasetStore) -> None:
        self._store = store
        self.mu: dict[int, np.ndarray] = {}
        self.bound: dict[int, str] = {}
        self.ranges: list[np.ndarray] = []
        self._stored: dict[bytes, list[tuple[str, int]]] = defaultdict(list)
        files = {number: shard.file for shard in store.manifest.shards for number in shard.trajectories}
        for split, numbers in store.manifest.splits.items():
            for number in numbers:
                with open_trajectory(store.folder / files[number], number) as group:
                    self._stored[_key(group["mu"][()], group["u"][0])].append((split, number))

    def admitted(self, named: Iterable[tuple[str, Trajectory]]) -> Iterator[tuple[int, Trajectory]]:
        first = self._store.manifest.next_number()
        repeated = []
        for name, given in named:
            one = self._checked(given, name)
            split, is_same = self._twin(one)
            if is_same:
                repeated.append(name)
                continue
            number = first + len(self.mu)
            self.mu[number] = one.mu.copy()
            self.ranges.append(field_ranges(one.u))
            if split:
                log.warning("%s repeats a run of `%s` with other snapshots, so it joins that split.", name, split)
                self.bound[number] = split
            yield number, one
            del given, one  # The next one is not read beside it.
        if repeated:
            log.warning(
                "%d run(s) are in the dataset already and are passed over, such as %s.", len(repeated), repeated[0]
            )

    def _checked(self, given: Trajectory, name: str) -> Trajectory:
        manifest = self._store.manifest
        one = checked(given, name, checks_values=False)
        one = replace(one, u=real_array(one.u, f"{name}: u", manifest.precision))
        check_scale(one.u, name)
        if len(intervals(manifest, one.t)["train"]) < 2:
            raise HpcLdmError(
                f"{name} begins at {one.t[0]:.10g}, but {self._store.folder} trains only until "
                f"{manifest.train_until:.10g}. Import all the runs into a new dataset."
            )
        return one

    def _twin(self, one: Trajectory) -> tuple[str | None, bool]:
        """Returns the split of a stored run of the same problem, and whether it has the same snapshots."""
        found = None
        for split, number in self._stored.get(_key(one.mu, one.u[0]), ()):
            other = self._store.read(number)
            if one.inputs is not None and other.signal:
                shared = one.t <= other.t[-1]
                if not np.allclose(other.signal.at(one.t[shared]), one.inputs[shared], rtol=1e-6, atol=0):
                    continue
            if np.array_equal(other.t, one.t) and np.array_equal(other.u, one.u):
                return split, True
            found = split
        return found, False


def _key(mu: np.ndarray, start: np.ndarray) -> bytes:
    """Parameters count to float32's digits, which a table keeps. Adding zero makes -0 into 0."""
    rounded = " ".join(f"{value + 0:.6e}" for value in mu.tolist())
    return hashlib.sha256(rounded.encode() + (start + 0).tobytes()).digest()
