"""NetCDF and Zarr, through xarray. Values are read as they are stored, and unpacked one trajectory at a time."""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpc_ldm.data.hdf5 import open_hdf5
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.importing.arrays import Array, type_fault
from hpc_ldm.importing.file_refs import FileRef, in_natural_order, is_zarr_store
from hpc_ldm.importing.packing import unpacked
from hpc_ldm.importing.readers.base import ArrayReader, UserFile

_AS_STORED = {"decode_cf": False, "cache": False}
_CHUNK_CACHE_BYTES = 2**20
_FILTERS = ("zlib", "zstd", "szip", "blosc", "bzip2", "shuffle", "fletcher32")  # With any, a chunk is read whole.
_Opener = Callable[[str | None], AbstractContextManager[Any]]  # It opens a group as an xarray dataset.


@contextmanager
def _small_chunk_cache() -> Iterator[None]:
    """Holds for the files opened meanwhile. NetCDF's usual cache keeps a second copy of what is read only once."""
    import netCDF4

    usual = netCDF4.get_chunk_cache()
    netCDF4.set_chunk_cache(_CHUNK_CACHE_BYTES)
    try:
        yield
    finally:
        netCDF4.set_chunk_cache(*usual)


@contextmanager
def open_netcdf(path: Path, group: str | None = None) -> Iterator[Any]:
    """SciPy reads the classic formats that it knows, since NetCDF's own library gives zeros for a truncated file."""
    os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
    import xarray

    with path.open("rb") as stream:
        magic = stream.read(4)
    engine = "scipy" if magic in (b"CDF\x01", b"CDF\x02") else "netcdf4"
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Cannot close a netcdf_file|Duplicate dimension")
        with _small_chunk_cache():
            file = xarray.open_dataset(path.absolute(), engine=engine, group=group, **_AS_STORED)
        with file:
            if magic == b"CDF\x05" and path.stat().st_size < (size := _least_cdf5_size(file)):
                raise HpcLdmError(f"{path} is truncated: its variables need {size:,} bytes. Copy it again.")
            yield file


def _least_cdf5_size(file: Any) -> int:
    """Adds the header, as the format lays it out, to the values. A writer may leave a gap between the two."""

    def padded(value: Any) -> int:
        size = len(value) if isinstance(value, str | bytes) else np.asarray(value).nbytes
        return 8 + size + -size % 4

    def attributes(holder: Any) -> int:
        return 12 + sum(padded(name) + 4 + padded(value) for name, value in holder.attrs.items())

    dimensions = sum(padded(name) + 8 for name in file.sizes)
    variables = sum(padded(name) + 28 + 8 * one.ndim + attributes(one) for name, one in file.variables.items())
    return 36 + dimensions + attributes(file) + variables + file.nbytes


class _Indexed:
    """Something to index, which reads only what is asked of a variable."""

    def __init__(self, variable: Any) -> None:
        self._variable = variable

    def __getitem__(self, index: Any) -> np.ndarray:
        values = self._variable[index].to_numpy()
        if values.dtype.kind in "Mm":  # Zarr has types for dates and durations.
            zero = np.datetime64(0, "s") if values.dtype.kind == "M" else np.timedelta64(0, "s")
            return (values - zero) / np.timedelta64(1, "s")
        return values


@contextmanager
def _variable(opener: _Opener, group: str, name: str) -> Iterator[_Indexed]:
    with opener(group or None) as file:
        yield _Indexed(file.variables[name])


def _arrays(path: Path, opener: _Opener, groups: list[str], is_netcdf: bool) -> dict[str, Array]:
    arrays = {}
    known: set[str] = set()
    for group in groups:
        with opener(group or None) as file:
            prefix = f"{group}/" if group else ""
            known |= {f"{prefix}{name}" for name in file.variables}
            words = (own.attrs.get(key, "") for own in file.variables.values() for key in ("coordinates", "bounds"))
            auxiliary = " ".join(map(str, (file.attrs.get("coordinates", ""), *words))).split()
            # A store lists its arrays in no fixed order.
            for name in file.variables if is_netcdf else in_natural_order(file.variables):
                variable = file.variables[name]
                units = {"M": {"units": "seconds since 1970-01-01"}, "m": {"units": "seconds"}}
                chunks = variable.encoding.get("chunksizes") or variable.encoding.get("chunks")
                is_packed = not is_netcdf or any(map(variable.encoding.get, _FILTERS))
                opened = partial(_variable, opener, group, name)
                if variable.ndim <= 1 and variable.size <= 2**16 and variable.dtype.kind in "fiu":
                    opened = partial(nullcontext, variable.to_numpy().copy())  # type: ignore[arg-type]
                labels = tuple("" if label.startswith("phony_dim") else label for label in map(str, variable.dims))
                array = Array(
                    FileRef(path, f"{prefix}{name}"),
                    variable.shape,
                    opened,
                    type_fault(variable.dtype, variable.dtype.kind in "fiubMm"),
                    labels,
                    scales=tuple(_nearest(known, group, label) for label in labels),
                    attributes={**variable.attrs, **units.get(variable.dtype.kind, {})},
                    is_coordinate=name in auxiliary or variable.dims[:1] == (name,),
                    is_variable=True,
                    packed_chunks=tuple(chunks) if chunks and is_packed else None,
                )
                arrays[f"{prefix}{name}"] = unpacked(array, is_netcdf)
    return arrays


def _nearest(keys: set[str], group: str, name: str) -> str | None:
    """A group inherits the coordinates of those above it."""
    parts = group.split("/") if group else []
    return next((key for n in range(len(parts), -1, -1) if (key := "/".join([*parts[:n], name])) in keys), None)


def _read_netcdf(path: Path) -> dict[str, Array]:
    groups = [""]
    if h5py.is_hdf5(path):
        with open_hdf5(path) as file:
            file.visititems(lambda key, item: groups.append(key) if isinstance(item, h5py.Group) else None)
    return _arrays(path, partial(open_netcdf, path), groups, is_netcdf=True)


def _is_netcdf(file: UserFile) -> bool:
    if file.magic[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
        return True
    if not h5py.is_hdf5(file.path):
        return False
    with open_hdf5(file.path) as opened:
        return "_NCProperties" in opened.attrs


def _open_zarr(path: Path, group: str | None) -> AbstractContextManager[Any]:
    import xarray

    return xarray.open_dataset(path.absolute(), engine="zarr", group=group, consolidated=False, **_AS_STORED)


def _read_zarr(path: Path) -> dict[str, Array]:
    """xarray takes only arrays that name their dimensions."""
    import zarr

    try:
        root = zarr.open(path.absolute(), mode="r")
    except Exception as error:  # Zarr has many kinds of error for its metadata.
        raise HpcLdmError(
            f"{path} is no whole Zarr store: its metadata describes no array or group ({type(error).__name__}). Give "
            "the folder that `to_zarr` or `zarr.save` wrote, or save the data as NetCDF."
        ) from error
    members = {"": root} | (dict(sorted(root.members(max_depth=None))) if isinstance(root, zarr.Group) else {})
    stored = {key: one for key, one in members.items() if isinstance(one, zarr.Array)}
    if not stored:
        raise HpcLdmError(f"{path} is a Zarr store without any array. Give the folder that holds the snapshots.")
    named = (
        getattr(one.metadata, "dimension_names", None) or "_ARRAY_DIMENSIONS" in one.attrs or not one.ndim
        for one in stored.values()
    )
    if "" not in stored and all(named):
        return _arrays(path, partial(_open_zarr, path), [key for key in members if key not in stored], is_netcdf=False)
    return {
        key: unpacked(
            Array(
                FileRef(path, key or None),
                one.shape,
                partial(nullcontext, one.oindex),
                type_fault(one.dtype, one.dtype.kind in "fiub"),
                attributes=dict(one.attrs),
                packed_chunks=one.chunks,
            )
        )
        for key, one in stored.items()
    }


NETCDF = ArrayReader(
    name="NetCDF",
    notes="Versions 3 and 4, with [named dimensions](solver-files.md#named-dimensions).",
    suffixes=(".nc", ".nc4"),
    recognises=_is_netcdf,
    read=_read_netcdf,
)
ZARR = ArrayReader(
    name="Zarr",
    notes="A folder of version 2 or 3, with named dimensions or without.",
    suffixes=(),
    recognises=lambda file: is_zarr_store(file.path),
    read=_read_zarr,
)
