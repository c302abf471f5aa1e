"""Small arrays: parameters, times, coordinates and cells. Of the ways to read one, its size must leave one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from hpc_ldm.data.trajectory import real_array
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.importing.file_refs import FileRef

Decimal = Literal["point", "comma"]


@dataclass(frozen=True)
class Reading:
    """One way to read a table: as it is stored or transposed, and with one of the decimal marks."""

    values: np.ndarray  # (row, column)
    names: tuple[str, ...] | None
    flags: str  # These flags would choose this reading.
    is_transposed: bool


@dataclass(frozen=True)
class Table:
    """A user's small table, with every way in which it can be read."""

    ref: FileRef
    readings: list[Reading]

    def sizes(self) -> set[int]:
        return {len(reading.values) for reading in self.readings}

    def read(self, fits: Callable[[np.ndarray], bool], wanted: str, transposing_flag: str | None = None) -> Reading:
        """Without a flag to say otherwise, a table that fits both ways is taken as it is stored."""
        fitting = [reading for reading in self.readings if fits(reading.values)]
        if not fitting:
            shape = self.readings[0].values.shape
            raise HpcLdmError(f"{self.ref} is a table of {shape[0]} x {shape[1]}, but it must have {wanted}.")
        first = fitting[0]
        others = [other for other in fitting if not np.array_equal(other.values, first.values)]
        if marks := [other.flags for other in others if other.flags != first.flags]:
            raise HpcLdmError(
                f"In {self.ref} the commas may part cells or mark decimals. Add {first.flags} or {marks[0]}."
            )
        if others and transposing_flag:
            raise HpcLdmError(
                f"{self.ref} is square, so its rows or its columns may be the trajectories. "
                f"Add {transposing_flag} rows, or {transposing_flag} columns."
            )
        return first

    def by(self, orientation: str | None) -> "Table":
        """Keeps the readings that have the trajectories in their rows, or in their columns."""
        kept = [one for one in self.readings if orientation in (None, "columns" if one.is_transposed else "rows")]
        return Table(self.ref, kept or self.readings)


def table_of(stored: np.ndarray, ref: FileRef) -> Table:
    values = real_array(stored, str(ref), np.float64)
    values = values if values.ndim == 2 else values.squeeze()
    if values.ndim > 2:
        raise HpcLdmError(f"{ref} has shape {values.shape}. It must be a vector or a table.")
    values = values if values.ndim == 2 else values.reshape(-1, 1)
    return Table(ref, [Reading(values, None, "", False), Reading(values.T, None, "", True)])
