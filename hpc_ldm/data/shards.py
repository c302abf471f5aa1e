"""One HDF5 file of trajectories, with one writer and no locks: they fail on Lustre and NFS."""

import io
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpc_ldm.data.manifest import Shard, StoredFile
from hpc_ldm.data.trajectory import Trajectory
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.files import atomic

REMEDY = "Run the same `generate` again to redo only that, or restore the file."
_CHUNK_BYTES = 64 * 1024


def shard_name(number: int) -> str:
    return f"shard-{number:05d}.h5"


class _DeferredErrors(io.FileIO):
    """A file that keeps its write errors for `check` to raise, because HDF5 crashes the process when told of one."""

    _error: OSError | None = None

    def write(self, data: Any) -> int:
        content = memoryview(data).cast("B")
        size = len(content)
        try:
            while content and not self._error:
                content = content[super().write(content) :]
        except OSError as error:
            self._error = error.with_traceback(None)
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = self._error or error.with_traceback(None)
            return 0

    def check(self) -> None:
        if self._error:
            raise self._error


@contextmanager
def new_hdf5(path: Path) -> Iterator[tuple[h5py.File, Callable[[], None]]]:
    """Yields the file, and a function that raises if a write has failed so far."""
    with atomic(path) as temporary, _DeferredErrors(temporary, "w+") as stream:
        with h5py.File(stream, "w") as file:
            yield file, stream.check
        stream.check()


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
        with h5py.File(path, "r", locking=False) as file:
            yield file[str(number)]
    except (OSError, KeyError, RuntimeError) as error:
        raise HpcLdmError(f"{path} is damaged at trajectory {number} ({error}). {REMEDY}") from error


def snapshot_offsets(u: h5py.Dataset, dtype: np.dtype) -> np.ndarray:
    is_filtered = u.compression or u.shuffle or u.scaleoffset is not None
    if is_filtered or u.dtype != dtype or not u.chunks or u.chunks[1:] != u.shape[1:]:
        raise HpcLdmError(
            f"{u.file.filename} cannot be streamed: {u.name} is not plain {dtype} in chunks of whole snapshots. "
            "Raise train.memory, or write the dataset again with write_dataset."
        )
    chunks: list[tuple[int, int]] = []
    u.id.chunk_iter(lambda chunk: chunks.append((chunk.chunk_offset[0], chunk.byte_offset)))
    within = dtype.itemsize * math.prod(u.shape[1:]) * np.arange(u.chunks[0])
    return np.concatenate([offset + within for _, offset in sorted(chunks)])[: len(u)]
