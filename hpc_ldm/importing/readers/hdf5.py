"""Plain HDF5 files."""

import logging
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import h5py

from hpc_ldm.data.hdf5 import open_hdf5
from hpc_ldm.importing.arrays import TIME_KEYS, Array, type_fault
from hpc_ldm.importing.dimensions import COMPONENTS
from hpc_ldm.importing.file_refs import FileRef
from hpc_ldm.importing.hdf5_storage import stored_values
from hpc_ldm.importing.packing import PACKING, unpacked
from hpc_ldm.importing.readers.base import ArrayReader

log = logging.getLogger(__name__)

_ATTRIBUTES = (*PACKING, *TIME_KEYS, "units", "calendar", "axis", "standard_name", "grid_space")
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
                arrays[key] = describe(unpacked(_array(ref, item)), item)
            else:
                fault = f"is a link to {item}, which cannot be opened"
                log.warning("%s %s.", ref, fault)
                arrays[key] = Array(ref, (), nullcontext, f"{fault}. Restore that", is_broken_link=True)
    return arrays


def _array(ref: FileRef, dataset: h5py.Dataset) -> Array:
    """An axis is named by its label, or else by the dimension scale that gives its coordinates."""
    attributes = _plain_attributes(dataset)
    attributes |= {name: value for name, value in _plain_attributes(dataset.parent).items() if name in ("t", "time")}
    scales = [_scale_of(axis) if "DIMENSION_LIST" in dataset.attrs else None for axis in dataset.dims]
    labels = [axis.label or (scale or "").rpartition("/")[2] for axis, scale in zip(dataset.dims, scales, strict=True)]
    if "grid_space" in attributes and all(attributes["grid_space"]):  # Dedalus names all axes but the components'.
        labels = [label or COMPONENTS for label in labels]
    return Array(
        ref,
        (0,) if dataset.shape is None else dataset.shape,
        partial(stored_values, ref.path, ref.key or ""),
        type_fault(dataset.dtype, dataset.dtype.kind in "fiub"),
        tuple(labels),
        (dataset.file.filename, h5py.h5o.get_info(dataset.id).addr),
        scales=tuple(scales),
        attributes=attributes,
        is_coordinate=dataset.is_scale,
        packed_chunks=dataset.chunks if dataset.id.get_create_plist().get_nfilters() else None,
    )


def _scale_of(axis: Any) -> str | None:
    try:
        scales = [
            scale for scale in axis.values() if b"not a netCDF variable" not in bytes(scale.attrs.get("NAME", b""))
        ]
    except (KeyError, OSError, RuntimeError, TypeError):  # A copied dataset may refer to scales that stayed behind.
        return None
    return scales[0].name.lstrip("/") if scales and scales[0].name else None


def _plain_attributes(item: h5py.Dataset | h5py.Group) -> dict[str, Any]:
    values = {name: item.attrs[name] for name in _ATTRIBUTES if name in item.attrs}
    return {
        name: value.decode(errors="replace") if isinstance(value, bytes) else value for name, value in values.items()
    }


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
    notes="Labels and scales, as Dedalus writes them, are [named dimensions](solver-files.md#named-dimensions). "
    "Links are followed.",
    suffixes=(".h5", ".hdf5"),
    recognises=lambda file: h5py.is_hdf5(file.path),
    read=datasets_in,
)
