"""Values that a file stores packed, or marks as missing, by the CF conventions."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from hpc_ldm.importing.arrays import NEVER_STORED, Array, is_never_stored

_DECODED = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
_LIMITS = ("valid_min", "valid_max", "valid_range")
PACKING = (*_DECODED, *_LIMITS)
# NetCDF fills what was never written with these, unless the variable names a value.
_DEFAULT_FILLS = {"f4": 9.9692099683868690e36, "f8": 9.9692099683868690e36, "i2": -32767, "i4": -2147483647}


def unpacked(array: Array, is_netcdf: bool = False) -> Array:
    """Makes the array give physical values, and NaN for missing ones."""
    if array.fault or not (is_netcdf or any(name in array.attributes for name in PACKING)):
        return array

    @contextmanager
    def opened() -> Iterator[_Unpacking]:
        with array.opened() as values:
            yield _Unpacking(values, array.attributes, is_netcdf)

    return replace(array, opened=opened)


class _Unpacking:
    """Something to index in the place of the stored values."""

    def __init__(self, stored: Any, attributes: Mapping[str, Any], is_netcdf: bool) -> None:
        self._stored = stored
        self._attributes = attributes
        self._has_default_fill = is_netcdf and not {"_FillValue", "_Unsigned"} & attributes.keys()

    def __getitem__(self, index: Any) -> np.ndarray:
        stored = np.asarray(self._stored[index])
        stored = stored.astype(stored.dtype.newbyteorder("="), copy=False)
        values = self._decoded(stored)
        if (is_invalid := self._is_invalid(stored)) is not None and is_invalid.any():
            values = np.where(is_invalid, np.float32("nan"), values)
        if values is not stored and stored.dtype.kind == "f" and np.isnan(stored).any():
            values = np.where(is_never_stored(stored), NEVER_STORED, values)
        return values

    def _decoded(self, stored: np.ndarray) -> np.ndarray:
        given = {name: self._attributes[name] for name in _DECODED if name in self._attributes}
        given = {name: np.ravel(value)[0] if np.size(value) == 1 else value for name, value in given.items()}
        given = {
            name: value
            for name, value in given.items()
            if not (isinstance(value, float | np.floating) and np.isnan(value))
        }
        if not given:
            return stored
        import xarray

        variable = xarray.Variable([f"axis{axis}" for axis in range(stored.ndim)], stored, given)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xarray.SerializationWarning)  # It remarks on a second fill value.
            return xarray.decode_cf(xarray.Dataset({"u": variable}))["u"].to_numpy()

    def _is_invalid(self, stored: np.ndarray) -> np.ndarray | None:
        """Finds the values that xarray takes for data, although the conventions do not."""
        limits = {name: np.ravel(self._attributes[name]) for name in _LIMITS if name in self._attributes}
        # Some files give a packed variable's limits in physical values, which are then of another type.
        is_packed = bool({"scale_factor", "add_offset", "_Unsigned"} & self._attributes.keys())
        kinds = stored.dtype.kind if is_packed else "fiu"
        limits = {
            name: ends
            for name, ends in limits.items()
            if ends.dtype.kind in kinds and "_Unsigned" not in self._attributes
        }
        tests = [stored < ends[0] for name, ends in limits.items() if name != "valid_max"]
        tests += [stored > ends[-1] for name, ends in limits.items() if name != "valid_min"]
        fill = _DEFAULT_FILLS.get(stored.dtype.str[1:])
        if self._has_default_fill and fill and not (is_packed and stored.dtype.kind == "i"):
            tests.append(stored == stored.dtype.type(fill))
        return np.logical_or.reduce(tests) if tests else None
