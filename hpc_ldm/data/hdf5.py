"""Opening and making HDF5 files, without the locks that fail on Lustre and NFS."""

import io
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import Thread
from typing import Any

import h5py

from hpc_ldm.files import accessing, atomic

_LARGE_WRITE = 2**19
_LARGEST_COPY = 2**26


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
    """A file that keeps its write errors for `check` to raise, because HDF5 crashes the process when told of one.

    A second thread does each large write while HDF5 prepares the next. Whatever depends on the content waits.
    """

    _error: OSError | None = None
    _writer: Thread | None = None

    def write(self, data: Any) -> int:
        content = memoryview(data).cast("B")
        end = self.seek(len(content), os.SEEK_CUR)
        is_large = _LARGE_WRITE <= len(content) <= _LARGEST_COPY
        content = memoryview(content.tobytes()) if is_large else content  # HDF5 uses its buffer again.
        self._wait()
        if is_large:
            self._writer = Thread(target=self._write_up_to, args=(end, content))
            self._writer.start()
        else:
            self._write_up_to(end, content)
        return len(content)

    def _write_up_to(self, end: int, content: memoryview) -> None:
        try:
            while content and not self._error:
                content = content[os.pwrite(self.fileno(), content, end - len(content)) :]
        except OSError as error:
            self._error = error.with_traceback(None)

    def _wait(self) -> None:
        if self._writer:
            self._writer.join()

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if whence == os.SEEK_END:
            self._wait()
        return super().seek(offset, whence)

    def readinto(self, buffer: Any) -> int | None:
        self._wait()
        return super().readinto(buffer)

    def truncate(self, size: int | None = None) -> int:
        self._wait()
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = self._error or error.with_traceback(None)
            return 0

    def close(self) -> None:
        self._wait()
        super().close()

    def check(self) -> None:
        self._wait()
        if self._error:
            raise self._error


@contextmanager
def new_hdf5(path: Path) -> Iterator[tuple[h5py.File, Callable[[], None]]]:
    """Yields the file, and a function that raises if a write has failed so far."""
    with atomic(path) as temporary, _DeferredErrors(temporary, "w+") as stream:
        with h5py.File(stream, "w") as file:
            yield file, stream.check
        stream.check()
