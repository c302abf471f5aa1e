"""One HDF5 file of trajectories, with one writer and no locks: they fail on Lustre and NFS."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from hpc_ldm.data.manifest import Shard, StoredFile
from hpc_ldm.data.trajectory import Trajectory
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.files import atomic

REMEDY = "Run the same `generate` again to redo only that, or restore the file."
_CHUNK_BYTES = 64 * 1024


def shard_name(number: int) -> str:
    return f"shard-{number:05d}.h5"


def write_shard(path: Path, trajectories: Iterable[tuple[int, Trajectory]], solver: str | None = None) -> Shard:
    """Holds one trajectory at a time."""
    numbers = []
    with atomic(path) as temporary, temporary.open("w+b") as stream, h5py.File(stream, "w") as file:
        for number, trajectory in trajectories:
            u = trajectory.u
            group = file.create_group(str(number))
            group.create_dataset("t", data=trajectory.t, fletcher32=True)
            group.create_dataset("mu", data=trajectory.mu, fletcher32=len(trajectory.mu) > 0)
            chunk = (min(len(u), max(1, _CHUNK_BYTES // u[0].nbytes)), *u.shape[1:])
            group.create_dataset("u", data=u, chunks=chunk, fletcher32=True)
            numbers.append(number)
    return Shard(**dict(StoredFile.of(path)), trajectories=tuple(numbers), solver=solver)


@contextmanager
def open_trajectory(path: Path, number: int) -> Iterator[h5py.Group]:
    """Opened for each read, so that no handle crosses a fork."""
    try:
        with h5py.File(path, "r", locking=False) as file:
            yield file[str(number)]
    except (OSError, KeyError, RuntimeError) as error:
        raise HpcLdmError(f"{path} is damaged at trajectory {number} ({error}). {REMEDY}") from error
