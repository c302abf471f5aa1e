"""Opening and making HDF5 files, without the locks that fail on Lustre and NFS."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py

from hpc_ldm.files import accessing, atomic


def open_hdf5(path: Path) -> h5py.File:
    """Opens a file to read. If this process has it open already, HDF5 insists on the same locking as then."""
    with accessing(path):
        try:
            return h5py.File(path, "r", locking=False)
        except OSError as error:
            if "locking" in str(error):
                for locking in (None, True, "best-effort"):
                    with suppress(OSError):
                        return h5py.File(path, "r", locking=locking)
            raise


def stored_chunks(dataset: h5py.Dataset) -> list[Any]:
    """Lists the chunks that are in the file, each with its `chunk_offset` and `byte_offset`."""
    if not hasattr(dataset.id, "chunk_iter"):  # It came with HDF5 1.10.10 and 1.12.3. This way is slower.
        return [dataset.id.get_chunk_info(index) for index in range(dataset.id.get_num_chunks())]
    chunks: list[Any] = []
    dataset.id.chunk_iter(chunks.append)
    return chunks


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
