"""Writes users' own trajectories as a dataset."""

import shutil
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from hpc_ldm.data.manifest import Manifest, Shard, StoredFile
from hpc_ldm.data.shards import new_hdf5, shard_name, write_shard
from hpc_ldm.data.splits import choose_validation
from hpc_ldm.data.trajectory import Trajectory, checked, real_array
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.files import PathLike, partial_name
from hpc_ldm.provenance import provenance

_SHARD_BYTES = 64 * 2**20
_VALIDATION_SHARE = 0.2
_Numbered = tuple[int, Trajectory]


def write_dataset(
    path: PathLike,
    trajectories: Iterable[Trajectory] | Mapping[str, Iterable[Trajectory]],
    *,
    coords: Any = None,
    seed: int = 0,
) -> None:
    """Writes a new dataset, holding one trajectory at a time. The folder appears whole or not at all.

    A mapping names the splits, `train` among them. Otherwise a seeded fifth becomes `val`.
    `coords` (node, dimension) are the nodes of a mesh; without them, space is a uniform grid.
    """
    folder = Path(path).resolve()
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise HpcLdmError(f"{path} exists and is not an empty folder. Choose another, or remove it.")
    intake = _Intake(None if coords is None else real_array(coords, "coords", np.float64))
    staging = partial_name(folder)
    try:
        named = trajectories if isinstance(trajectories, Mapping) else {"train": trajectories}
        shards = _write_shards(staging, intake.stream(named))
        splits = intake.splits
        if "train" not in splits:
            raise HpcLdmError("There is no trajectory to train on. Give at least one, in the split 'train'.")
        if not isinstance(trajectories, Mapping):
            validates = choose_validation(np.stack(intake.mu), _VALIDATION_SHARE, seed)
            splits = {"train": np.flatnonzero(~validates).tolist(), "val": np.flatnonzero(validates).tolist()}
        *space, fields = intake.shape
        Manifest(
            space=tuple(space),
            fields=_names("u", fields),
            parameters=_names("mu", len(intake.mu[0])),
            splits={name: tuple(numbers) for name, numbers in splits.items()},
            shards=tuple(shards),
            coords=None if intake.coords is None else _write_coords(staging / "coords.h5", intake.coords),
            provenance=provenance("h5py"),
        ).write(staging)
        staging.replace(folder)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


class _Intake:
    """Numbers the trajectories, and holds each to the shape of the first."""

    def __init__(self, coords: np.ndarray | None) -> None:
        if coords is not None and (coords.ndim != 2 or not 1 <= coords.shape[1] <= 3):
            raise HpcLdmError(f"coords has shape {coords.shape}. It must be (node, dimension), in 1 to 3 dimensions.")
        self.coords = coords
        self.splits: dict[str, list[int]] = {}
        self.mu: list[np.ndarray] = []
        self.shape: tuple[int, ...] = ()

    def stream(self, named: Mapping[str, Iterable[Trajectory]]) -> Iterator[_Numbered]:
        for split, trajectories in named.items():
            if not isinstance(split, str) or not isinstance(trajectories, Iterable):
                raise HpcLdmError("Give an iterable of trajectories, or a mapping from names to such iterables.")
            for index, given in enumerate(trajectories):
                name = f"Trajectory {index}" + (f" of {split!r}" if len(named) > 1 else "")
                trajectory = checked(given, name)
                self._check_shape(trajectory, name)
                self.splits.setdefault(split, []).append(len(self.mu))
                self.mu.append(trajectory.mu.copy())
                yield len(self.mu) - 1, trajectory

    def _check_shape(self, trajectory: Trajectory, name: str) -> None:
        shape = trajectory.u.shape[1:]
        self.shape = self.shape or shape
        if shape != self.shape:
            raise HpcLdmError(
                f"{name} has snapshots of shape {shape}, and the first has {self.shape}. Make them equal."
            )
        if self.mu and len(trajectory.mu) != len(self.mu[0]):
            raise HpcLdmError(f"{name} has {len(trajectory.mu)} parameters, and the first has {len(self.mu[0])}.")
        if self.coords is not None and shape[:-1] != (len(self.coords),):
            raise HpcLdmError(
                f"{name}: u has shape {trajectory.u.shape}; coords need (time, {len(self.coords)}, field)."
            )


def _write_shards(folder: Path, stream: Iterator[_Numbered]) -> list[Shard]:
    def one_shard(first: _Numbered) -> Iterator[_Numbered]:
        size = 0
        for numbered in chain([first], stream):
            yield numbered
            size += numbered[1].u.nbytes
            if size >= _SHARD_BYTES:
                return

    return [write_shard(folder / shard_name(index), one_shard(first)) for index, first in enumerate(stream)]


def _write_coords(path: Path, coords: np.ndarray) -> StoredFile:
    with new_hdf5(path) as (file, _):
        file.create_dataset("coords", data=coords, fletcher32=True)
    return StoredFile.of(path)


def _names(stem: str, count: int) -> tuple[str, ...]:
    return (stem,) if count == 1 else tuple(f"{stem}{index + 1}" for index in range(count))
