"""Datasets as users and the rest of the package read them."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import overload

import numpy as np

from hpc_ldm.data.geometry import Geometry
from hpc_ldm.data.manifest import read_manifest
from hpc_ldm.data.shards import REMEDY, open_trajectory, snapshot_offsets
from hpc_ldm.data.trajectory import Trajectory, check_times
from hpc_ldm.errors import HpcLdmError, suggestion
from hpc_ldm.files import PathLike


class DatasetStore:
    """The package's own view of a dataset: trajectories by number, in whole or in part."""

    def __init__(self, folder: PathLike, verify: bool = False) -> None:
        self.folder = Path(folder)
        self.manifest = read_manifest(self.folder)
        for stored in self.manifest.files():
            if fault := stored.fault(self.folder, thorough=verify):
                raise HpcLdmError(f"{fault}. {REMEDY}")
        root = self.folder.absolute()
        self._paths = {number: root / shard.file for shard in self.manifest.shards for number in shard.trajectories}

    def geometry(self) -> Geometry:
        return Geometry.read(self.folder, self.manifest)

    def times(self, number: int) -> np.ndarray:
        with open_trajectory(self._paths[number], number) as group:
            return group["t"][()]

    def shard_of(self, number: int) -> Path:
        return self._paths[number]

    def offsets(self, number: int) -> np.ndarray:
        """Finds where each snapshot's bytes start in the trajectory's shard."""
        with open_trajectory(self._paths[number], number) as group:
            return snapshot_offsets(group["u"], np.dtype(self.manifest.precision))

    def read(self, number: int, snapshots: slice | np.ndarray = np.s_[:]) -> Trajectory:
        path = self._paths[number]
        manifest = self.manifest
        with open_trajectory(path, number) as group:
            t = group["t"][()]
            mu = group["mu"][()]
            u = group["u"]
            expected = (len(t), *manifest.space, len(manifest.fields)), (len(manifest.parameters),)
            if (u.shape, mu.shape) != expected:
                raise HpcLdmError(
                    f"{path}: u and mu of trajectory {number} have shapes {u.shape} and {mu.shape}, but the "
                    f"manifest says {expected[0]} and {expected[1]}. {REMEDY}"
                )
            check_times(t, f"{path}: t of trajectory {number}")
            return Trajectory(t=t[snapshots], mu=mu, u=u[snapshots])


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
        return self._store.read(self._numbers[index])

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


def open_dataset(path: PathLike) -> Dataset:
    """Opens a dataset. A missing or truncated shard is refused here, and a corrupt one when it is read.

    Args:
        path: The dataset's folder.

    Returns:
        A mapping from split names to sequences of trajectories, each of which is read when it is indexed.
    """
    return Dataset(DatasetStore(path))
