"""MATLAB's files: version 5 through SciPy, and version 7.3, which is HDF5."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from hpc_ldm.importing.arrays import Array, type_fault
from hpc_ldm.importing.file_refs import FileRef
from hpc_ldm.importing.readers.base import ArrayReader
from hpc_ldm.importing.readers.hdf5 import datasets_in
from hpc_ldm.machine import require_memory

_MATLAB_NUMBERS = {"double", "single", "logical", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))}
_MATLAB_CLASS = "MATLAB_class"


def _version_5(path: Path) -> dict[str, Array]:
    from scipy.io import loadmat  # It is slow to import.

    @contextmanager
    def opened(key: str, shape: tuple[int, ...]) -> Iterator[np.ndarray]:
        require_memory(8 * math.prod(shape), f"{path}:{key}", "Save it with -v7.3, which is read in pieces.")
        yield loadmat(str(path), appendmat=False, variable_names=[key])[key]

    return {
        key: Array(FileRef(path, key), shape, partial(opened, key, shape), type_fault(kind, kind in _MATLAB_NUMBERS))
        for key, shape, kind in _variables(path)
        if not key.startswith("__")
    }


def _variables(path: Path) -> list[tuple[str, tuple[int, ...], str]]:
    """Lists each name, shape and class. `whosmat` fails on an object such as a string or a table."""
    from scipy.io.matlab import varmats_from_mat, whosmat

    try:
        return whosmat(str(path), appendmat=False)
    except TypeError:
        require_memory(2 * path.stat().st_size, str(path), "Save it with -v7.3, which is read in pieces.")
    variables = []
    with path.open("rb") as file:
        for name, alone in varmats_from_mat(file):
            try:
                variables += whosmat(alone)
            except TypeError:
                variables.append((_object_name(name, alone), (1, 1), "object"))
    return variables


def _object_name(name: str, alone: IO[bytes]) -> str:
    """SciPy may call every object None, and keep its name in its first entry."""
    from scipy.io import loadmat

    if name != "None":
        return name
    return bytes(loadmat(alone)[name][0][0]).decode("latin-1")


class _Reversed:
    """A dataset with its axes turned round, because MATLAB 7.3 stores them backwards."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self._dataset = dataset

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        return self._dataset[index[::-1]].T


def _as_matlab_shows_it(array: Array, dataset: h5py.Dataset) -> Array:
    @contextmanager
    def opened() -> Iterator[_Reversed]:
        with array.opened() as values:
            yield _Reversed(values)

    kind = bytes(dataset.attrs[_MATLAB_CLASS]).decode() if _MATLAB_CLASS in dataset.attrs else "double"
    shape = (0,) if dataset.attrs.get("MATLAB_empty") else array.shape[::-1]
    fault = type_fault(kind, kind in _MATLAB_NUMBERS) or array.fault
    chunks = array.packed_chunks and array.packed_chunks[::-1]
    return replace(array, shape=shape, opened=opened, fault=fault, packed_chunks=chunks)


MATLAB_7_3 = ArrayReader(
    name="MATLAB 7.3",
    notes="An array has the axes that MATLAB shows.",
    suffixes=(".mat",),
    recognises=lambda file: file.magic.startswith(b"MATLAB") and h5py.is_hdf5(file.path),
    read=lambda path: datasets_in(path, _as_matlab_shows_it),
)
MATLAB_5 = ArrayReader(
    name="MATLAB 5",
    notes="An array is read whole.",
    suffixes=(".mat",),
    recognises=lambda file: file.magic.startswith(b"MATLAB"),
    read=_version_5,
)
