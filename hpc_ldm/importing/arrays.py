"""The arrays in .npy, .npz, MATLAB and HDF5 files. Their shapes are known before their values are read."""

import math
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
from numpy.lib import format as npy
from scipy.io import loadmat, whosmat

from hpc_ldm.errors import HpcLdmError, suggestion
from hpc_ldm.files import require_disk
from hpc_ldm.importing.file_refs import FileRef, in_natural_order, reading
from hpc_ldm.machine import require_memory

_MOST_VALUES = 2**38  # a tebibyte of float32
_MOST_SMALL_VALUES = 2**26
_MATLAB_NUMBERS = {"double", "single", "logical", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))}
_MATLAB_CLASS = "MATLAB_class"


@dataclass(frozen=True)
class Array:
    ref: FileRef
    shape: tuple[int, ...]
    opened: Callable[[], AbstractContextManager[Any]]  # gives something to index
    fault: str | None = None  # why it is no array of real numbers
    labels: tuple[str, ...] = ()  # of its axes, where the file has them

    def checked(self) -> "Array":
        if self.fault:
            raise HpcLdmError(f"{self.ref} {self.fault}.")
        if not 0 < math.prod(self.shape) <= _MOST_VALUES:
            raise HpcLdmError(
                f"{self.ref} declares the shape {self.shape}, and an array must have from 1 to 2^38 values. "
                "Check the file, or split it."
            )
        return self

    def whole(self) -> np.ndarray:
        """For parameters, times and coordinates."""
        if math.prod(self.checked().shape) > _MOST_SMALL_VALUES:
            raise HpcLdmError(
                f"{self.ref} has shape {self.shape}, and anything but snapshots is limited to 2^26 values. "
                "Is it the right array?"
            )
        with reading(self.ref), self.opened() as values:
            return np.array(values[(slice(None),) * len(self.shape)])


def arrays_in(path: Path) -> dict[str, Array] | None:
    """By key. None for a file of another kind."""
    with reading(path):
        with path.open("rb") as file:
            magic = file.read(8)
        if magic.startswith(npy.MAGIC_PREFIX):
            return {"": _npy(FileRef(path), lambda: path.open("rb"), path.stat().st_size)}
        if h5py.is_hdf5(path):
            return _hdf5(path, is_matlab=magic.startswith(b"MATLAB"))
        if magic.startswith(b"MATLAB"):
            return _matlab(path)
        if magic.startswith(b"PK") and path.suffix.lower() not in (".xlsx", ".ods"):
            return _npz(path)
    if path.suffix.lower() in (".npy", ".npz", ".mat", ".h5", ".hdf5"):
        raise HpcLdmError(f"{path} does not begin as a {path.suffix} file does. Copy or write it again.")
    return None


def select(ref: FileRef, arrays: dict[str, Array], usual: tuple[str, ...] = ()) -> list[Array]:
    """Those that the key names, which may be a pattern. Without a key: one of the `usual`, or the only one."""
    if ref.key is None:
        keys = [key for key in usual if key in arrays] or [key for key, one in arrays.items() if not one.fault]
        if len(keys or arrays) != 1:
            held = ", ".join(f"{key} {one.shape}" for key, one in list(arrays.items())[:20]) or "no array"
            raise HpcLdmError(f"{ref} holds {held}. Name one, as in {ref}:KEY.")
        return [arrays[next(iter(keys or arrays))].checked()]
    if "" in arrays:
        raise HpcLdmError(f"{ref.path} is one array, without keys. Leave out :{ref.key}.")
    wanted = ref.key.lstrip("/")
    keys = [wanted] if wanted in arrays else in_natural_order(key for key in arrays if fnmatchcase(key, wanted))
    if not keys:
        raise HpcLdmError(f"{ref.path} has no array {ref.key!r}. {suggestion(wanted, list(arrays)[:50])}")
    return [arrays[key].checked() for key in keys]


def _type_fault(kind: object, is_real: bool) -> str | None:
    return None if is_real else f"holds values of type {kind}. Save it as one plain array of real numbers"


def _npy(ref: FileRef, open_bytes: Callable[[], AbstractContextManager[IO[bytes]]], size: int) -> Array:
    with open_bytes() as file:
        read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        (shape, is_fortran, dtype), offset = read_header(file), file.tell()
    fault, needed = _type_fault(dtype, dtype.kind in "fiub"), offset + math.prod(shape) * dtype.itemsize
    if not fault and size < needed and math.prod(shape) <= _MOST_VALUES:
        fault = f"is truncated: its shape {shape} needs {needed:,} bytes, and it has {size:,}. Copy it again"

    @contextmanager
    def opened() -> Iterator[np.ndarray]:
        with open_bytes() as file, tempfile.TemporaryFile() as unpacked:
            if ref.key:  # an archive's member cannot be mapped where it is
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


def _matlab(path: Path) -> dict[str, Array]:
    @contextmanager
    def opened(key: str, shape: tuple[int, ...]) -> Iterator[np.ndarray]:
        require_memory(8 * math.prod(shape), f"{path}:{key}", "Save it with -v7.3, which is read in pieces.")
        yield loadmat(str(path), appendmat=False, variable_names=[key])[key]

    return {
        key: Array(FileRef(path, key), shape, partial(opened, key, shape), _type_fault(kind, kind in _MATLAB_NUMBERS))
        for key, shape, kind in whosmat(str(path), appendmat=False)
    }


class _Reversed:
    """MATLAB 7.3 stores an array's axes backwards."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self._dataset = dataset

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        return self._dataset[index[::-1]].T


def open_hdf5(path: Path) -> h5py.File:
    return h5py.File(path, "r", locking=False)


def _hdf5(path: Path, is_matlab: bool) -> dict[str, Array]:
    @contextmanager
    def opened(key: str) -> Iterator[Any]:
        with open_hdf5(path) as file:
            yield _Reversed(file[key]) if is_matlab else file[key]

    def note(key: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and not key.startswith("#"):
            kind = bytes(item.attrs[_MATLAB_CLASS]).decode() if is_matlab and _MATLAB_CLASS in item.attrs else "double"
            fault = _type_fault(kind, kind in _MATLAB_NUMBERS) or _type_fault(item.dtype, item.dtype.kind in "fiub")
            shape = (0,) if item.shape is None or item.attrs.get("MATLAB_empty") else item.shape
            labels = tuple(axis.label for axis in item.dims)
            arrays[key] = Array(
                FileRef(path, key), shape[:: -1 if is_matlab else 1], partial(opened, key), fault, labels
            )

    arrays: dict[str, Array] = {}
    with open_hdf5(path) as file:
        file.visititems(note)
    return arrays
