"""Snapshots in text: a table for each time step, one long table for all, or a matrix."""

import re
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import numpy as np

from hpc_ldm.data.trajectory import real_array
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.importing.array_files import trajectories_in_arrays
from hpc_ldm.importing.arrays import Array
from hpc_ldm.importing.blocks import Block, Cache, Mesh, Step
from hpc_ldm.importing.coordinates import geometry_of_lines
from hpc_ldm.importing.file_refs import FileRef
from hpc_ldm.importing.hints import Hints
from hpc_ldm.importing.lazy_trajectories import LazyTrajectories
from hpc_ldm.importing.readers.spreadsheet import Sheet, read_sheet, with_column
from hpc_ldm.importing.restarts import in_order_of_time

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xy", ".raw")
_UNIT = r"\s*(\[.*\]|\(.*\))?"
_TIME = re.compile(rf"(?i)(t|time|timevalue){_UNIT}")
_TIME_OF_NODES = re.compile(rf"(t|(?i:time|timevalue)){_UNIT}|T\s*[\[(](m?s|min|h)[\])]")  # T alone is a temperature.
_AXES = [
    re.compile(rf"(?i)((coord(inate)?s?|pos(ition)?)?[-_ .]?{axis}([-_ ]?coord(inate)?)?|points[:_]{index}){_UNIT}")
    for index, axis in enumerate("xyz")
]
_COUNTER = re.compile(r"(?i)(node|point|cell)?[-_ ]?(id|number|index)?|timestep|step")
_AT_TIME = re.compile(rf"(.*?){_UNIT}\s*@\s*t=\s*([-+.0-9eE]+)")  # COMSOL has a column for each field and time.


def _columns(names: tuple[str, ...], pattern: re.Pattern[str]) -> list[int]:
    return [index for index, name in enumerate(names) if pattern.fullmatch(name)]


def _column(names: tuple[str, ...], pattern: re.Pattern[str]) -> list[int]:
    """Finds one column or none. Of two for the time, the word comes before the letter."""
    return sorted(_columns(names, pattern), key=lambda column: "time" not in names[column].lower())[:1]


def text_steps(ref: FileRef, hints: Hints) -> list[Step] | None:
    """Reads a table whose header names fields, and whose rows are nodes. Returns None for any other."""
    hints.used.add("--decimal")
    axes = {name for group in hints.groups or () if "trajectory" not in group for name in group}
    sheet = read_sheet(ref.path, hints.decimal)
    values, names = sheet
    if not names or not axes <= {"node", "field"}:
        return None
    time = _column(names, _TIME_OF_NODES)
    times: list[float | None] = [float(found[3]) for name in names if (found := _AT_TIME.fullmatch(name))]
    if time and not times:
        t = real_array(values[:, time[0]], f"{ref.path}: {names[time[0]]}", np.float64)
        times = t.tolist()
        if len(set(times)) == len(t) > 1:
            raise HpcLdmError(
                f'{ref.path} has a row for each time. If its other columns are nodes, add --axes "time x".'
            )
    times = list(dict.fromkeys(times)) or [None]
    hints.used.add("--axes")
    origins = [f"{ref.path} at time {time:g}" if len(times) > 1 else str(ref.path) for time in times]
    return [Step(origin, time, partial(_read, ref, hints, time)) for origin, time in zip(origins, times, strict=True)]


def _read(ref: FileRef, hints: Hints, time: float | None, cache: Cache) -> list[Block]:
    values, names = cache.value(ref, partial(read_sheet, ref.path, hints.decimal))
    assert names is not None
    timed = _column(names, _TIME_OF_NODES)
    values = values[values[:, timed[0]] == time] if timed else values
    axes = [column for axis in _AXES for column in _columns(names, axis)[:1]]
    fields = {}
    for column, name in enumerate(names):
        found = _AT_TIME.fullmatch(name)
        if column not in (*timed, *axes) and not _COUNTER.fullmatch(name) and (not found or float(found[3]) == time):
            if (found[1] if found else name) in fields:
                raise HpcLdmError(f"{ref.path} has two columns named {name!r}. Give each a name of its own.")
            fields[found[1] if found else name] = partial(np.take, values, column, 1)
    mesh = Mesh(values[:, axes]) if axes else Mesh(sides=(len(values),))
    return [Block(str(ref.path), mesh, fields)]


def text_array(ref: FileRef, hints: Hints, without: Sequence[int] = ()) -> Array:
    """Takes a table as an array, without these columns. One row or column is a vector, unless --axes has two."""
    shape = np.delete(_sheet(ref, hints)[0], without, 1).shape
    shape = (shape[0] * shape[1],) if 1 in shape and len(hints.groups or "x") == 1 else shape
    return Array(
        FileRef(ref.path), shape, lambda: nullcontext(np.delete(_sheet(ref, hints)[0], without, 1).reshape(shape))
    )


def text_trajectories(ref: FileRef, hints: Hints, is_alone: bool) -> list[LazyTrajectories]:
    """Reads a table as an array. A column named t gives the times of its rows, and one named x their places."""
    values, names = _sheet(ref, hints)
    rows = hints.groups[0] if hints.groups and len(hints.groups) == 2 else ()
    pattern = {"time": _TIME, "x": _AXES[0]}.get(" ".join(rows))
    own = _column(names, pattern) if names and pattern else []
    parts = trajectories_in_arrays(FileRef(ref.path), {"": text_array(ref, hints, own)}, hints, is_alone)
    if own and pattern is _TIME:
        t = real_array(values[:, own[0]], f"{ref.path}: the time", np.float64)
        return in_order_of_time(replace(parts[0], times=[t]), hints)
    if own and list(parts[0].space) == ["x"]:
        return [replace(part, geometry=geometry_of_lines([values[:, own[0]]], [len(values)], ref)) for part in parts]
    return parts


def _sheet(ref: FileRef, hints: Hints) -> Sheet:
    return with_column(ref, read_sheet(ref.path, hints.decimal))
