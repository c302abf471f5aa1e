"""Plain HDF5 files."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import h5py

from hpc_ldm.importing.arrays import Array, type_fault
from hpc_ldm.importing.file_refs import FileRef
from hpc_ldm.importing.readers.base import ArrayReader


def open_hdf5(path: Path) -> h5py.File:
    """Opens a file to read, without the lock that fails on Lustre and NFS."""
    return h5py.File(path, "r", locking=False)


def datasets_in(
    path: Path, describe: Callable[[Array, h5py.Dataset], Array] = lambda array, _: array
) -> dict[str, Array]:
    """Lists every dataset by its key. `describe` may amend each, for a format that is built on HDF5."""

    @contextmanager
    def opened(key: str) -> Iterator[h5py.Dataset]:
        with open_hdf5(path) as file:
            yield file[key]

    def note(key: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and not key.startswith("#"):
            shape = (0,) if item.shape is None else item.shape
            fault = type_fault(item.dtype, item.dtype.kind in "fiub")
            labels = tuple(axis.label for axis in item.dims)
            arrays[key] = describe(Array(FileRef(path, key), shape, partial(opened, key), fault, labels), item)

    arrays: dict[str, Array] = {}
    with open_hdf5(path) as file:
        file.visititems(note)
    return arrays


HDF5 = ArrayReader(
    name="HDF5",
    notes="Dimension labels may name the axes.",
    suffixes=(".h5", ".hdf5"),
    recognises=lambda file: h5py.is_hdf5(file.path),
    read=datasets_in,
)
