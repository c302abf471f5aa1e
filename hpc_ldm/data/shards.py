"""One HDF5 file of trajectories, with one writer."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from hpc_ldm.data.hdf5 import new_hdf5, open_hdf5, stored_chunks
from hpc_ldm.data.manifest import Precision, Shard, StoredFile
from hpc_ldm.data.trajectory import Trajectory
from hpc_ldm.errors import HpcLdmError

SHARD_NAMES = r"shard-[0-9]{5,}\.h5"
_CHUNK_BYTES = 64 * 1024
_BYTES_A_WRITE = 2**20


def shard_name(number: int) -> str:
    return f"shard-{number:05d}.h5"


def write_shard(path: Path, trajectories: Iterable[tuple[int, Trajectory]], solver: str | None = None) -> Shard:
    return shard_at(path, write_trajectories(path, trajectories), solver)


def shard_at(path: Path, numbers: Sequence[int], solver: str | None = None) -> Shard:
    """Reads the file for its checksum."""
    return Shard(**dict(StoredFile.of(path)), trajectories=tuple(numbers), solver=solver)


def write_trajectories(
    path: Path, trajectories: Iterable[tuple[int, Trajectory]], precision: Callable[[], Precision] | None = None
) -> list[int]:
    """Holds one trajectory at a time, and returns their numbers. `precision` is asked for each, in place of its own."""
    numbers = []
    with new_hdf5(path) as (file, check):
        for number, trajectory in trajectories:
            group = file.create_group(str(number))
            group.create_dataset("t", data=trajectory.t, fletcher32=True)
            group.create_dataset("mu", data=trajectory.mu, fletcher32=len(trajectory.mu) > 0)
            if trajectory.inputs is not None:
                group.create_dataset("inputs", data=trajectory.inputs, fletcher32=True)
            _write_snapshots(group, trajectory.u, np.dtype(precision() if precision else trajectory.u.dtype))
            check()
            numbers.append(number)
            del trajectory  # The next one is not read beside it.
    return numbers


def _write_snapshots(group: h5py.Group, u: np.ndarray, dtype: np.dtype) -> None:
    """Converts a few chunks at a time, so that there is no copy of the whole."""
    size = u[0].size * dtype.itemsize
    chunk = min(len(u), max(1, _CHUNK_BYTES // size))
    if u.dtype == dtype and u.flags.c_contiguous:
        group.create_dataset("u", data=u, chunks=(chunk, *u.shape[1:]), fletcher32=True)
        return
    stored = group.create_dataset("u", u.shape, dtype, chunks=(chunk, *u.shape[1:]), fletcher32=True)
    step = min(len(u), chunk * max(1, _BYTES_A_WRITE // (chunk * size)))
    buffer = np.empty((step, *u.shape[1:]), dtype)
    for start in range(0, len(u), step):
        block = buffer[: len(u) - start]
        if u.strides[-1] == u.itemsize:
            block[...] = u[start : start + step]
        else:  # NumPy is slow where its inner loop runs over a few fields.
            for field in range(u.shape[-1]):
                block[..., field] = u[start : start + step, ..., field]
        stored[start : start + step] = block


@contextmanager
def open_trajectory(path: Path, number: int) -> Iterator[h5py.Group]:
    """Opens a trajectory's group for one read, so that no handle crosses a fork."""
    try:
        with open_hdf5(path) as file:
            yield file[str(number)]
    except (OSError, KeyError, RuntimeError) as error:
        raise HpcLdmError(
            f"HDF5 cannot read trajectory {number} of {path} ({error}). Write the dataset again."
        ) from error


def read_snapshots(u: h5py.Dataset, snapshots: slice | np.ndarray) -> np.ndarray:
    """HDF5 reads a list of large snapshots twenty times as slowly as each of them alone."""
    if isinstance(snapshots, slice) or u.nbytes < _CHUNK_BYTES * len(u):
        return u[snapshots]
    values = np.empty((len(snapshots), *u.shape[1:]), u.dtype)
    for row, number in zip(values, snapshots.tolist(), strict=True):
        row[...] = u[number]
    return values


def stored_trajectory(path: Path, number: int) -> Trajectory:
    """Reads a trajectory whole and unchecked, to write it again."""
    with open_trajectory(path, number) as group:
        return Trajectory(**{key: values[()] for key, values in group.items()})


def snapshot_offsets(u: h5py.Dataset, dtype: np.dtype) -> np.ndarray:
    is_filtered = u.compression or u.shuffle or u.scaleoffset is not None
    if is_filtered or u.dtype != dtype or not u.chunks or u.chunks[1:] != u.shape[1:]:
        raise HpcLdmError(
            f"{u.file.filename} cannot be streamed: {u.name} is not plain {dtype} in chunks of whole snapshots. "
            "Raise train.memory, or write the dataset again with write_dataset."
        )
    chunks = [(chunk.chunk_offset[0], chunk.byte_offset) for chunk in stored_chunks(u)]
    within = dtype.itemsize * math.prod(u.shape[1:]) * np.arange(u.chunks[0])
    return np.concatenate([offset + within for _, offset in sorted(chunks)])[: len(u)]
