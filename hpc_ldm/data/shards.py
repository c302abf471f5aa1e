"""One HDF5 file of trajectories, with one writer."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from hpc_ldm.data.hdf5 import new_hdf5, open_hdf5, stored_chunks
from hpc_ldm.data.manifest import Shard, StoredFile
from hpc_ldm.data.trajectory import Trajectory
from hpc_ldm.errors import HpcLdmError

SHARD_NAMES = r"shard-[0-9]{5,}\.h5"
_CHUNK_BYTES = 64 * 1024


def shard_name(number: int) -> str:
    return f"shard-{number:05d}.h5"


def write_shard(path: Path, trajectories: Iterable[tuple[int, Trajectory]], solver: str | None = None) -> Shard:
    """Holds one trajectory at a time."""
    numbers = []
    with new_hdf5(path) as (file, check):
        for number, trajectory in trajectories:
            u = trajectory.u
            group = file.create_group(str(number))
            group.create_dataset("t", data=trajectory.t, fletcher32=True)
            group.create_dataset("mu", data=trajectory.mu, fletcher32=len(trajectory.mu) > 0)
            chunk = (min(len(u), max(1, _CHUNK_BYTES // u[0].nbytes)), *u.shape[1:])
            group.create_dataset("u", data=u, chunks=chunk, fletcher32=True)
            check()
            numbers.append(number)
    return Shard(**dict(StoredFile.of(path)), trajectories=tuple(numbers), solver=solver)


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
