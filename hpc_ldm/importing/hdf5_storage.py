"""What an HDF5 dataset really stores. HDF5 returns a fill value for the rest, without a word."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpc_ldm.data.hdf5 import open_hdf5, stored_chunks
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.importing.arrays import NEVER_STORED

_FILTERS = {307: "bzip2", 32001: "Blosc", 32004: "LZ4", 32008: "Bitshuffle", 32013: "ZFP", 32015: "Zstandard"}
_DEEPEST_VIRTUAL = 8


class _WithHoles:
    """A dataset of which some chunks were never written. They read as `NEVER_STORED`."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self._dataset = dataset
        self.shape = dataset.shape
        self._chunk = dataset.chunks or dataset.shape
        self._is_stored = np.zeros(_chunk_counts(dataset), bool)
        for chunk in stored_chunks(dataset) if dataset.chunks else ():
            self._is_stored[tuple(np.floor_divide(chunk.chunk_offset, self._chunk))] = True

    def __getitem__(self, index: Any) -> np.ndarray:
        values = np.asarray(self._dataset[index])
        parts = index if isinstance(index, tuple) else (index,)
        parts += (slice(None),) * (len(self._chunk) - len(parts))
        axes = zip(self.shape, parts, self._chunk, strict=True)
        chunks = np.ix_(*(np.atleast_1d(np.arange(size)[part]) // length for size, part, length in axes))
        return np.where(self._is_stored[chunks].reshape(values.shape), values, NEVER_STORED)


@contextmanager
def stored_values(path: Path, key: str) -> Iterator[Any]:
    """Yields something to index in the place of a dataset, which never gives a fill value for data."""
    with open_hdf5(path) as file, values_of(file[key], f"{path}:{key}") as values:
        yield values


@contextmanager
def values_of(dataset: h5py.Dataset, name: str) -> Iterator[Any]:
    """Does the same in a file that is open."""
    missing = _missing_filters(dataset) | _check_sources(dataset, name, _DEEPEST_VIRTUAL)
    try:
        yield _WithHoles(dataset) if _has_holes(dataset) else dataset
    except OSError as error:
        if not missing:  # A filter that is missing may not have been applied, so only a failed read tells.
            raise
        filters = ", ".join(f"{code} ({_FILTERS.get(code, 'unknown')})" for code in sorted(missing))
        raise HpcLdmError(
            f"{name} is compressed with the HDF5 filter {filters}, which h5py lacks. Run `pip install hdf5plugin`, "
            "or set HDF5_PLUGIN_PATH to the filter's folder."
        ) from error


def _chunk_counts(dataset: h5py.Dataset) -> list[int]:
    return [-(-size // length) for size, length in zip(dataset.shape, dataset.chunks or dataset.shape, strict=True)]


def _has_holes(dataset: h5py.Dataset) -> bool:
    if dataset.is_virtual or dataset.external or not dataset.size:
        return False
    if dataset.chunks:
        return dataset.id.get_num_chunks() < math.prod(_chunk_counts(dataset))
    return not dataset.id.get_storage_size()


def _missing_filters(dataset: h5py.Dataset) -> set[int]:
    properties = dataset.id.get_create_plist()
    codes = {properties.get_filter(index)[0] for index in range(properties.get_nfilters())}
    if not all(map(h5py.h5z.filter_avail, codes)):
        with suppress(ImportError):
            import_module("hdf5plugin")  # Importing it registers its filters.
    return {code for code in codes if not h5py.h5z.filter_avail(code)}


def _check_sources(dataset: h5py.Dataset, name: str, depth: int) -> set[int]:
    """Refuses a dataset whose values lie in other files that lack them. Returns the filters that those need."""
    _check_raw_files(dataset, name)
    if not dataset.is_virtual:
        return set()
    if not depth:
        raise HpcLdmError(f"{name} is a virtual dataset whose sources lead in a circle. Import the sources themselves.")
    remedy = "Restore the source, or import the sources themselves with a pattern."
    missing = set()
    mapped = 0
    for target, file_name, key, selection in _mappings(dataset):
        path = _source_path(Path(dataset.file.filename), file_name)
        start = f"{name} is a virtual dataset, and its source {file_name}:{key}"
        if path is None:
            raise HpcLdmError(f"{start} is missing. {remedy}")
        with open_hdf5(path) as file:
            source = file.get(key)
            if not isinstance(source, h5py.Dataset):
                raise HpcLdmError(f"{start} is missing. {remedy}")
            count = _selected(target, dataset.shape)
            if _has_holes(source) or _selected(selection, source.shape) < count:
                raise HpcLdmError(f"{start} was not written in full. {remedy}")
            missing |= _missing_filters(source) | _check_sources(source, f"{path}:{key}", depth - 1)
        mapped += count
    if mapped < dataset.size:
        raise HpcLdmError(f"{name} is a virtual dataset, and has sources for only {mapped:,} of its values. {remedy}")
    return missing


def _mappings(dataset: h5py.Dataset) -> Iterator[tuple[Any, str, str, Any]]:
    """Yields each source's place in the dataset, its file, its key and its selection. %b in a name counts blocks."""
    properties = dataset.id.get_create_plist()
    for index in range(properties.get_virtual_count()):
        target = properties.get_virtual_vspace(index)
        names = (properties.get_virtual_filename(index), properties.get_virtual_dsetname(index))
        selection = properties.get_virtual_srcspace(index)
        if not any("%b" in name.replace("%%", "") for name in names):
            file_name, key = (name.replace("%%", "%") for name in names)
            yield target, file_name, key, selection
            continue
        start, stride, counts, block = target.get_regular_hyperslab()
        axis = counts.index(h5py.h5s.UNLIMITED)
        for number, first in enumerate(range(start[axis], dataset.shape[axis], stride[axis])):
            one = h5py.h5s.create_simple(dataset.shape)
            place = (*start[:axis], first, *start[axis + 1 :])
            one.select_hyperslab(place, (*counts[:axis], 1, *counts[axis + 1 :]), stride, block)
            file_name, key = (name.replace("%b", str(number)).replace("%%", "%") for name in names)
            yield one, file_name, key, selection


def _selected(selection: Any, shape: tuple[int, ...]) -> int:
    """Counts the values of a selection that lie within an array of this shape."""
    if selection.get_select_type() != h5py.h5s.SEL_HYPERSLABS:
        return math.prod(shape)
    if not selection.is_regular_hyperslab():
        return selection.get_select_npoints() if np.less(selection.get_select_bounds()[1], shape).all() else 0
    return math.prod(
        sum(min(block, size - first) for first in range(start, size, stride)[: min(count, size)])
        for size, start, stride, count, block in zip(shape, *selection.get_regular_hyperslab(), strict=True)
    )


def _source_path(holder: Path, name: str) -> Path | None:
    """Looks for a virtual dataset's source file where HDF5 does."""
    if name == ".":
        return holder
    given = Path(name)
    relative = Path(given.name) if given.is_absolute() else given
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(holder.parent)).split(":")
    folders = (*map(Path, filter(None, prefixes)), holder.parent, Path(), holder.resolve().parent)
    places = [given] if given.is_absolute() else []
    return next(filter(Path.is_file, [*places, *(folder / relative for folder in folders)]), None)


def _check_raw_files(dataset: h5py.Dataset, name: str) -> None:
    """HDF5 reads zeros beyond the end of a raw file in which a dataset is stored."""
    remaining = dataset.nbytes
    prefix = os.environ.get("HDF5_EXTFILE_PREFIX", "").replace("${ORIGIN}", str(Path(dataset.file.filename).parent))
    for file_name, offset, size in dataset.external or ():
        path = Path(prefix, file_name)
        needed = min(size, remaining)
        if needed and (not path.is_file() or path.stat().st_size < offset + needed):
            raise HpcLdmError(
                f"{name} keeps its values in {path.absolute()}, which is missing or too short. Restore it."
            )
        remaining -= needed
