"""NumPy's .npy and .npz files, mapped into memory and never unpickled."""

import math
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from hpc_ldm.files import require_disk
from hpc_ldm.importing.arrays import MOST_VALUES, Array, type_fault
from hpc_ldm.importing.file_refs import FileRef
from hpc_ldm.importing.readers.base import ArrayReader


def _npy(ref: FileRef, open_bytes: Callable[[], AbstractContextManager[IO[bytes]]], size: int) -> Array:
    with open_bytes() as file:
        read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, is_fortran, dtype = read_header(file)
        offset = file.tell()
    fault = type_fault(dtype, dtype.kind in "fiub")
    needed = offset + math.prod(shape) * dtype.itemsize
    if not fault and size < needed and math.prod(shape) <= MOST_VALUES:
        fault = f"is truncated: its shape {shape} needs {needed:,} bytes, and it has {size:,}. Copy it again"

    @contextmanager
    def opened() -> Iterator[np.ndarray]:
        with open_bytes() as file, tempfile.TemporaryFile() as unpacked:
            if ref.key:  # An archive's member cannot be mapped where it is.
                require_disk(Path(tempfile.gettempdir()), size, f"Unpacking {ref}", "Set TMPDIR to a larger disk.")
                shutil.copyfileobj(file, unpacked)
                unpacked.flush()
            yield np.memmap(unpacked if ref.key else file, dtype, "r", offset, shape, "F" if is_fortran else "C")

    return Array(ref, shape, opened, fault)


def _npz(path: Path) -> dict[str, Array]:
    @contextmanager
    def member(name: str) -> Iterator[IO[bytes]]:
        with zipfile.ZipFile(path) as archive, archive.open(name) as file:
            yield file

    with zipfile.ZipFile(path) as archive:
        sizes = {entry.filename: entry.file_size for entry in archive.infolist() if entry.filename.endswith(".npy")}
    return {name[:-4]: _npy(FileRef(path, name[:-4]), partial(member, name), size) for name, size in sizes.items()}


NPY = ArrayReader(
    name=".npy",
    notes="One array, so it takes no key.",
    suffixes=(".npy",),
    recognises=lambda file: file.magic.startswith(npy.MAGIC_PREFIX),
    read=lambda path: {"": _npy(FileRef(path), lambda: path.open("rb"), path.stat().st_size)},
)
NPZ = ArrayReader(
    name=".npz",
    notes="A member is unpacked into `TMPDIR`.",
    suffixes=(".npz",),
    recognises=lambda file: file.magic.startswith(b"PK") and file.suffix not in (".xlsx", ".ods"),
    read=_npz,
)
