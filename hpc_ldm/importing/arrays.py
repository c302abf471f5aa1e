"""An array in a user's file, whose shape is known before its values are read."""

import logging
import math
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from hpc_ldm.errors import HpcLdmError, suggestion
from hpc_ldm.importing.file_refs import FileRef, in_natural_order, reading

log = logging.getLogger(__name__)

MOST_VALUES = 2**38  # This is a tebibyte of float32.
_MOST_SMALL_VALUES = 2**26
TIME_KEYS = ("t", "time", "Time", "sim_time", "timestamp", "TimeValue")  # The time of a lone step has such a name.
# This NaN stands for a value that a file declares and does not hold. Its bits survive reshaping and joining.
NEVER_STORED = np.uint32(0x7FC0ABCD).view(np.float32)


@dataclass(frozen=True, eq=False)
class Array:
    """An array in a file. Its values are read only through `opened` or `whole`."""

    ref: FileRef
    shape: tuple[int, ...]
    opened: Callable[[], AbstractContextManager[Any]]  # It gives something to index.
    fault: str | None = None  # This says why it is no array of real numbers.
    labels: tuple[str, ...] = ()  # Some files name their axes.
    identity: object = None  # Keys that link to one array share it.
    is_broken_link: bool = False
    scales: tuple[str | None, ...] = ()  # An axis may have the key of its coordinates.
    attributes: Mapping[str, Any] = field(default_factory=dict)
    is_coordinate: bool = False
    is_variable: bool = False  # Its format names every array and every dimension.
    packed_chunks: tuple[int, ...] | None = None  # It is stored in chunks of this shape, which are read whole.

    @property
    def name(self) -> str:
        return (self.ref.key or "").rpartition("/")[2]

    def checked(self) -> "Array":
        if self.fault:
            raise HpcLdmError(f"{self.ref} {self.fault}.")
        if not 0 < math.prod(self.shape) <= MOST_VALUES:
            raise HpcLdmError(
                f"{self.ref} declares the shape {self.shape}, and an array must have from 1 to 2^38 values. "
                "Check the file, or split it."
            )
        return self

    def whole(self) -> np.ndarray:
        """Reads all the values, which suits parameters, times and coordinates."""
        if math.prod(self.checked().shape) > _MOST_SMALL_VALUES:
            raise HpcLdmError(
                f"{self.ref} has shape {self.shape}, and anything but snapshots is limited to 2^26 values. "
                "Is it the right array?"
            )
        with reading(self.ref), self.opened() as values:
            return all_stored(np.array(values[(slice(None),) * len(self.shape)]), self.ref)


def is_never_stored(values: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.asarray(values, np.float32).view(np.uint32) == NEVER_STORED.view(np.uint32)


def all_stored(values: np.ndarray, name: object) -> np.ndarray:
    if values.dtype.kind == "f" and is_never_stored(values).any():
        raise HpcLdmError(f"{name} has values that were never written, as when a solver stops early. Write it again.")
    return values


def select(ref: FileRef, arrays: dict[str, Array], usual: tuple[str, ...] = ()) -> list[Array]:
    """Picks the arrays that the key or its pattern names. Without a key, it is one of the `usual` or the only one."""
    if not arrays:
        raise HpcLdmError(f"{ref.path} holds no array. Give the file that has the values, or copy this one again.")
    if ref.key is None:
        keys = [key for key in usual if key in arrays] or _distinct_keys(arrays)
        if len(keys or arrays) != 1:
            held = ", ".join(f"{key} {one.shape}" for key, one in list(arrays.items())[:20])
            raise HpcLdmError(f"{ref} holds {held}. Name one, as in {ref}:KEY.")
        return [arrays[next(iter(keys or arrays))].checked()]
    if "" in arrays:
        raise HpcLdmError(f"{ref.path} is one array, without keys. Leave out :{ref.key}.")
    wanted = ref.key.lstrip("/")
    if wanted in arrays:
        return [arrays[wanted].checked()]
    keys = in_natural_order(key for key in arrays if fnmatchcase(key, wanted))
    parts = wanted.split("/")
    groups = ["/".join(parts[:depth]) for depth in range(1, len(parts))]
    for key, array in arrays.items():
        if array.is_broken_link and any(fnmatchcase(key, group) for group in groups):
            array.checked()  # It may be a group that holds some of the arrays.
    if not keys:
        raise HpcLdmError(f"{ref.path} has no array {ref.key!r}. {suggestion(wanted, list(arrays)[:50])}")
    return [arrays[key].checked() for key in _without_detours(ref, keys, arrays)]


def _distinct_keys(arrays: dict[str, Array]) -> list[str]:
    """Gives one key for each array of real numbers."""
    return list({one.identity or key: key for key, one in reversed(arrays.items()) if not one.fault}.values())


def _without_detours(ref: FileRef, keys: list[str], arrays: dict[str, Array]) -> list[str]:
    """A * also matches slashes, so a pattern may meet one array again through a link in another's group."""
    nearest: dict[object, str] = {}
    for key in sorted(keys, key=lambda key: key.count("/")):
        first = nearest.setdefault(arrays[key].identity or key, key)
        if first != key and first.count("/") == key.count("/"):
            log.warning("%s: %s and %s link to one array, which is taken twice.", ref, first, key)
    return [key for key in keys if key.count("/") == nearest[arrays[key].identity or key].count("/")]


def type_fault(kind: object, is_real: bool) -> str | None:
    return None if is_real else f"holds values of type {kind}. Save it as one plain array of real numbers"
