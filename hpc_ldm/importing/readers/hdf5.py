"""Plain HDF5 files."""

import logging
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import h5py

from hpc_ldm.data.hdf5 import open_hdf5
from hpc_ldm.importing.arrays import Array, type_fault
from hpc_ldm.importing.file_refs import FileRef
from hpc_ldm.importing.hdf5_storage import stored_values
from hpc_ldm.importing.readers.base import ArrayReader

log = logging.getLogger(__name__)

_MOST_LINKED_GROUPS = 3  # A path may lead through so many. Runs that link to their neighbours would never end.


def datasets_in(
    path: Path, describe: Callable[[Array, h5py.Dataset], Array] = lambda array, _: array
) -> dict[str, Array]:
    """Lists every dataset under each of its keys. `describe` may amend each, for a format that is built on HDF5."""
    arrays = {}
    with open_hdf5(path) as file:
        for key, item in _members(file, "", [file], _MOST_LINKED_GROUPS):
            ref = FileRef(path, key)
            if isinstance(item, h5py.Dataset):
                shape = (0,) if item.shape is None else item.shape
                fault = type_fault(item.dtype, item.dtype.kind in "fiub")
                labels = tuple(axis.label for axis in item.dims)
                identity = (item.file.filename, h5py.h5o.get_info(item.id).addr)
                array = Array(ref, shape, partial(stored_values, path, key), fault, labels, identity)
                arrays[key] = describe(array, item)
            else:
                fault = f"is a link to {item}, which cannot be opened"
                log.warning("%s %s.", ref, fault)
                arrays[key] = Array(ref, (), nullcontext, f"{fault}. Restore that", is_broken_link=True)
    return arrays


def _members(
    group: h5py.Group, prefix: str, ancestors: list[h5py.Group], links_left: int
) -> Iterator[tuple[str, h5py.Dataset | str]]:
    """Yields the datasets below a group, through links too. For a broken link it yields the target."""
    for name in sorted(group):
        key = prefix + name
        if key.startswith("#"):  # MATLAB keeps its own things there.
            continue
        link = group.get(name, getlink=True)
        is_hard = isinstance(link, h5py.HardLink)
        try:
            item = group[name]
        except (KeyError, OSError, RuntimeError):
            if is_hard:
                raise
            yield key, f"{link.filename}:{link.path}" if isinstance(link, h5py.ExternalLink) else link.path
            continue
        if isinstance(item, h5py.Dataset):
            yield key, item
        elif isinstance(item, h5py.Group) and item not in ancestors:
            is_usual = is_hard and h5py.h5o.get_info(item.id).rc == 1
            if is_usual or links_left:
                yield from _members(item, f"{key}/", [*ancestors, item], links_left if is_usual else links_left - 1)


HDF5 = ArrayReader(
    name="HDF5",
    notes="Dimension labels may name the axes. Links and virtual datasets are followed.",
    suffixes=(".h5", ".hdf5"),
    recognises=lambda file: h5py.is_hdf5(file.path),
    read=datasets_in,
)
