"""Datasets as users and the rest of the package read them."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, overload

import numpy as np

from hpc_ldm.data.geometry import Geometry
from hpc_ldm.data.manifest import read_manifest
from hpc_ldm.data.shards import open_trajectory, read_snapshots, snapshot_offsets
from hpc_ldm.data.signals import Signal
from hpc_ldm.data.trajectory import Excerpt, Trajectory, check_times, real_array
from hpc_ldm.errors import HpcLdmError, suggestion
from hpc_ldm.files import PathLike

# Like `map`. Under torchrun it deals the calls to the ranks, and each gets every result.
SharedMap = Callable[[Callable[[Any], Any], Any], Iterable[Any]]


class DatasetStore:
    """The package's own view of a dataset: trajectories by number, in whole or in part.

    A shard's checksum is compared before its first read, and again if the file has been touched since. HDF5's own
    sums miss a change that was made through it and damage to its structure, which may also crash it.
    """

    def __init__(self, folder: PathLike, verify: bool = False) -> None:
        self.folder = Path(folder)
        self.manifest = read_manifest(self.folder)
        for stored in self.manifest.files():
            self._refuse(stored.fault(self.folder, thorough=verify))
        self._root = self.folder.absolute()
        self._shards = {number: shard for shard in self.manifest.shards for number in shard.trajectories}
        self._verified: dict[str, tuple[int, ...] | None] = {}

    def geometry(self) -> Geometry:
        return Geometry.read(self._root, self.manifest)

    def verify(self, numbers: Iterable[int], shared_map: SharedMap = map) -> None:
        """Compares the checksums of these trajectories' shards now. The ranks share the work, and fail together."""
        shards = list({self._shards[number].file: self._shards[number] for number in numbers}.values())
        stamps = {shard.file: _stamp(self._root / shard.file) for shard in shards}
        for fault in shared_map(lambda shard: shard.fault(self._root, thorough=True), shards):
            self._refuse(fault)
        self._verified |= stamps

    def shard_of(self, number: int) -> Path:
        """Returns the path of a trajectory's shard, which is as it was written."""
        file = self._shards[number].file
        if self._verified.get(file, ()) != _stamp(self._root / file):
            self.verify([number])
        return self._root / file

    def times(self, number: int) -> np.ndarray:
        with open_trajectory(self.shard_of(number), number) as group:
            return group["t"][()]

    def offsets(self, number: int) -> np.ndarray:
        """Finds where each snapshot's bytes start in the trajectory's shard."""
        with open_trajectory(self.shard_of(number), number) as group:
            return snapshot_offsets(group["u"], np.dtype(self.manifest.precision))

    def read(self, number: int, snapshots: slice | np.ndarray = np.s_[:]) -> Excerpt:
        path = self.shard_of(number)
        manifest = self.manifest
        with open_trajectory(path, number) as group:
            t, mu = (real_array(group[key], f"{path}, trajectory {number}: {key}", np.float64) for key in ("t", "mu"))
            u = group["u"]
            expected = (len(t), *manifest.space, len(manifest.fields)), (len(manifest.parameters),)
            if (u.shape, mu.shape) != expected:
                self._refuse(
                    f"{path}: u and mu of trajectory {number} have shapes {u.shape} and {mu.shape}, but the "
                    f"manifest says {expected[0]} and {expected[1]}"
                )
            check_times(t, f"{path}: t of trajectory {number}")
            signal = None
            if manifest.inputs:
                signal = Signal(t, real_array(group["inputs"], f"{path}, trajectory {number}: inputs", np.float64))
                if signal.values.shape != (len(t), len(manifest.inputs)):
                    self._refuse(f"{path}: the inputs of trajectory {number} have the shape {signal.values.shape}")
            inputs = signal.values[snapshots] if signal else None
            return Excerpt(t=t[snapshots], mu=mu, u=read_snapshots(u, snapshots), inputs=inputs, signal=signal)

    def _refuse(self, fault: str | None) -> None:
        if fault:
            raise HpcLdmError(f"{fault}. {self.manifest.remedy()}")


def _stamp(path: Path) -> tuple[int, ...] | None:
    """Returns what any write to a file changes, or None if it is out of reach."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


class Split(Sequence[Trajectory]):
    """The trajectories of one split. Each is read when it is asked for."""

    def __init__(self, store: DatasetStore, numbers: Sequence[int]) -> None:
        self._store = store
        self._numbers = numbers

    def __len__(self) -> int:
        return len(self._numbers)

    @overload
    def __getitem__(self, index: int) -> Trajectory: ...
    @overload
    def __getitem__(self, index: slice) -> "Split": ...
    def __getitem__(self, index: int | slice) -> "Trajectory | Split":
        if isinstance(index, slice):
            return Split(self._store, self._numbers[index])
        one = self._store.read(self._numbers[index])
        return Trajectory(t=one.t, mu=one.mu, u=one.u, inputs=one.inputs)

    def __repr__(self) -> str:
        return f"Split({len(self)} trajectories)"


class Dataset(Mapping[str, Split]):
    """A dataset as users see it: a mapping from names to splits."""

    def __init__(self, store: DatasetStore) -> None:
        self._store = store

    @property
    def coords(self) -> np.ndarray | None:
        """The mesh's nodes (node, dimension), or None on a uniform grid."""
        return self._store.geometry().coords

    def __getitem__(self, name: str) -> Split:
        splits = self._store.manifest.splits
        if name not in splits:
            raise KeyError(f"{self._store.folder} has no split {name!r}. {suggestion(str(name), splits)}")
        return Split(self._store, splits[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._store.manifest.splits)

    def __len__(self) -> int:
        return len(self._store.manifest.splits)

    def __repr__(self) -> str:
        return f"Dataset({str(self._store.folder)!r}, { ({name: len(split) for name, split in self.items()}) })"


def folder_of(data: "PathLike | Dataset") -> Path:
    """Finds a dataset's folder. An open one stays where it was, even if the working directory has changed."""
    if isinstance(data, Dataset):
        store = data._store
        return store.folder if store.folder.absolute() == store._root else store._root
    if not isinstance(data, str | os.PathLike):
        raise HpcLdmError(
            f"data is a {type(data).__name__}. Give a dataset's folder, or all that open_dataset returns. "
            "write_dataset makes a dataset of trajectories."
        )
    return Path(data)


def open_dataset(path: PathLike) -> Dataset:
    """Opens a dataset. A missing or truncated shard is refused here, and a changed or damaged one when it is read.

    Args:
        path: The dataset's folder.

    Returns:
        A mapping from split names to sequences of trajectories, each of which is read when it is indexed.
    """
    return Dataset(DatasetStore(path))
