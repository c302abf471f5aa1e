"""`--inputs`: the signals that drive each run, from arrays or from tables that may have times of their own."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np

from hpc_ldm.data.signals import Signal
from hpc_ldm.data.trajectory import checked_inputs, real_array
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.importing.arrays import select
from hpc_ldm.importing.file_refs import FileRef, find_named_files
from hpc_ldm.importing.readers import read_tables, user_file
from hpc_ldm.importing.step_names import without_numbers
from hpc_ldm.importing.tables import Decimal

log = logging.getLogger(__name__)

_TIME = re.compile(r"(t|(?i:times?|time_s))\s*([\[(/].*)?")  # A capital T is a temperature.
_RUN = re.compile(r"(run|trajectory|case|sample)[ _]?(id|number)?", re.IGNORECASE)
_FEW_COLUMNS = 8  # So many columns may as well be inputs as runs.
_SAME_TIME = 1e-3  # Times that were written with few digits may differ by this share of a gap.
_JUMP = 1e-9  # Two rows with one time are a jump, which takes this share of the signal's duration.
_LOST = 0.01  # Rows between the snapshots that differ by this share of an input's range are worth a warning.


@dataclass(frozen=True)
class _Sheet:
    """One array or table of inputs, less its columns of times and of run numbers."""

    ref: FileRef
    values: np.ndarray
    names: tuple[str, ...] | None = None
    t: np.ndarray | None = None


@dataclass(frozen=True)
class RunSignals:
    """A signal for each run, and the inputs' names if the files give them all."""

    signals: list[Signal]
    names: tuple[str, ...] | None

    def at_snapshots(self, times: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Returns each run's (time, input). A dataset has no rows between its snapshots, so losing any warns."""
        rows = [signal.at(t) for signal, t in zip(self.signals, times, strict=True)]
        for index, (signal, t, kept) in enumerate(zip(self.signals, times, rows, strict=True)):
            inside = (t[0] < signal.t) & (signal.t < t[-1])
            lost = np.abs(Signal(t, kept).at(signal.t[inside]) - signal.values[inside])
            if (lost > _LOST * np.ptp(signal.values, axis=0) + 1e-12 * np.abs(kept).max(0)).any():
                log.warning(
                    "The inputs of trajectory %d change between its snapshots, and a dataset keeps them only at those. "
                    "The model will not see such changes: save snapshots more often.",
                    index,
                )
                break
        return rows


def read_inputs(
    arguments: Sequence[str],
    times: Sequence[np.ndarray],
    decimal: Decimal | None,
    orientation: str | None = None,
    wanted: int | None = None,
) -> RunSignals:
    """Reads signals that cover each run's `times`. Every argument adds inputs, unless each is the file of one run.

    A model may say how many inputs are `wanted`.
    """
    found = [find_named_files("--inputs", argument) for argument in arguments]
    groups = [
        (name, [_with_time_column(one, times, wanted) for ref in refs for one in _sheets(ref, decimal)])
        for name, refs in found
    ]
    sheets = [sheet for _, own in groups for sheet in own]
    is_pattern = len({without_numbers(str(sheet.ref)) for sheet in sheets}) == 1  # The shell may have expanded one.
    if is_pattern and len(sheets) == len(times) and not any(name for name, _ in groups):
        groups = [(None, sheets)]
    parts = [_of_group(name, own, times, orientation) for name, own in groups]
    names = [part.names for part in parts]
    return RunSignals(
        [_joined(own) for own in zip(*(part.signals for part in parts), strict=True)],
        tuple(name for own in names for name in own or ()) if all(names) else None,
    )


def _sheets(ref: FileRef, decimal: Decimal | None) -> list[_Sheet]:
    if (arrays := user_file(ref).arrays) is not None:
        return [
            _Sheet(one.ref, real_array(one.whole(), str(one.ref), np.float64))
            for one in select(ref, arrays, ("inputs",))
        ]
    reading = read_tables(replace(ref, key=None), decimal)[0].by("rows").read(lambda _: True, "")
    if reading.names is None and ref.key is None:
        return [_Sheet(ref, reading.values)]
    header = reading.names or ()
    columns = dict(zip(header, reading.values.T, strict=False))
    if len(columns) < len(header):
        raise HpcLdmError(f"{ref.path} has the header {header}. Give each column a name of its own.")
    runs = list(filter(_RUN.fullmatch, header))
    if unsorted := [name for name in runs if (np.diff(columns[name]) < 0).any()]:
        raise HpcLdmError(
            f"{ref.path} is not in the order of its column {unsorted[0]!r}. Sort it by that, then by time."
        )
    time = next(filter(_TIME.fullmatch, header), None)
    names = [name for name in header if name != time and name not in runs]
    if ref.key:
        names = [ref.key] if ref.key in header else ref.key.split(",")
    if not names or not set(names) <= set(header):
        raise HpcLdmError(f"{ref} names no column of inputs. Its header is {header or 'missing'}.")
    values = np.stack([columns[name] for name in names], 1)
    return [_Sheet(ref, values, tuple(names), None if time is None else columns[time])]


def _of_group(
    name: str | None, sheets: list[_Sheet], times: Sequence[np.ndarray], orientation: str | None
) -> RunSignals:
    if len(sheets) == 1:
        found = _of_sheet(sheets[0], times, orientation)
    elif len(sheets) == len(times):
        parts = [_of_sheet(sheet, [t], None) for sheet, t in zip(sheets, times, strict=True)]
        found = _as_runs(sheets, parts, len(times))
    else:
        raise HpcLdmError(
            f"--inputs names {len(sheets)} arrays from {sheets[0].ref} on, for {len(times)} run(s). Give one for all, "
            "or one for each run. If each is an input, name them: --inputs a=FILE b=FILE."
        )
    count = found.signals[0].values.shape[1]
    if name is None:
        key = (sheets[0].ref.key or "inputs").rpartition("/")[2]
        is_named = count == 1 and sheets[0].names is None and key != "inputs" and not key.isdecimal()
        return replace(found, names=(key,)) if is_named else found
    names = (name,) if count == 1 else tuple(name.split(","))
    if len(names) != count:
        raise HpcLdmError(f"--inputs {name}={sheets[0].ref} holds {count} inputs. Name each, as in a,b=FILE.")
    return replace(found, names=names)


def _as_runs(sheets: list[_Sheet], parts: list[RunSignals], count: int) -> RunSignals:
    """Joins the files of single runs, whose columns may be in any order."""
    first = parts[0]
    signals = []
    for sheet, part in zip(sheets, parts, strict=True):
        (signal,) = part.signals
        if sheet.values.shape == (count, len(signal.t)) and count != len(signal.t):
            raise HpcLdmError(
                f"The rows of {sheet.ref} may be runs or inputs. If each file is an input, name them: --inputs a=FILE "
                "b=FILE. If each is a run, save it as (time, input)."
            )
        is_alike = signal.values.shape[1] == first.signals[0].values.shape[1]
        if not is_alike or set(part.names or ()) != set(first.names or ()):
            raise HpcLdmError(f"{sheet.ref} has other inputs than {sheets[0].ref}. Give every run the same columns.")
        order = [part.names.index(name) for name in first.names] if first.names and part.names else np.s_[:]
        signals.append(Signal(signal.t, signal.values[:, order]))
    return RunSignals(signals, first.names)


def _of_sheet(sheet: _Sheet, times: Sequence[np.ndarray], orientation: str | None) -> RunSignals:
    count = len(times)
    lengths = [len(t) for t in times]
    longest = max(lengths)
    if sheet.values.ndim > 2 and sheet.values.squeeze().ndim <= 3:
        return _of_rows(sheet, _by_run(sheet, count, longest), times)
    values = sheet.values.reshape(-1, 1) if sheet.values.ndim < 2 else sheet.values
    has_run_rows = sheet.t is None and not sheet.names and values.shape == (count, longest)
    has_run_columns = count > 1 and values.shape[1:] == (count,) and (sheet.t is not None or len(values) == longest)
    has_run_columns = has_run_columns and (sheet.t is None or bool((np.diff(sheet.t) >= 0).all()))
    if has_run_columns and not orientation and (has_run_rows or count <= _FEW_COLUMNS):
        other = "its rows, add --inputs-in rows" if has_run_rows else "one for all runs, pick each with FILE:NAME"
        raise HpcLdmError(
            f"{sheet.ref} has as many columns as there are runs. If the runs are its columns, add --inputs-in columns. "
            f"If the inputs are {other}. An array (run, time, input) is clear by itself."
        )
    if has_run_rows and (orientation != "columns" or not has_run_columns):
        return _of_rows(sheet, list(values[..., None]), times)
    if has_run_columns and orientation != "rows":
        return _of_rows(replace(sheet, names=None), list(values.T[..., None]), times)
    if sheet.t is not None:
        starts = np.flatnonzero(np.diff(sheet.t) < 0) + 1
        if len(starts) not in (0, count - 1):
            raise HpcLdmError(
                f"The times in {sheet.ref} go back {len(starts)} time(s), first from {sheet.t[starts[0] - 1]:.10g}. "
                f"Give increasing times for all runs, or each of the {count} run(s) after the other."
            )
        pairs = list(zip(np.split(sheet.t, starts), np.split(values, starts), strict=True))
        signals = (_covering(sheet.ref, *pairs[index % len(pairs)], t) for index, t in enumerate(times))
        return RunSignals(list(signals), sheet.names)
    if values.ndim == 2 and len(values) == sum(lengths):
        return _of_rows(sheet, np.split(values, np.cumsum(lengths)[:-1]), times)
    if values.ndim == 2 and len(values) == longest:
        return _of_rows(sheet, [values] * count, times)
    if count == 1 and not sheet.names and values.shape[1:] == (longest,):
        return _of_rows(sheet, [values.T], times)
    raise _misfit(sheet, count, longest)


def _with_time_column(sheet: _Sheet, times: Sequence[np.ndarray], wanted: int | None) -> _Sheet:
    """A first column that is the runs' own times is no input, whatever its name, unless it is one of those `wanted`."""
    if sheet.t is None and sheet.values.ndim == 2 and sheet.values.shape[1] not in (1, wanted):
        first = sheet.values[:, 0]
        own = (np.concatenate(times),) if len(first) == sum(map(len, times)) else times
        if any(_are_same(first, t) for t in own if len(t) == len(first)):
            return _Sheet(sheet.ref, sheet.values[:, 1:], sheet.names and sheet.names[1:], first)
    return sheet


def _by_run(sheet: _Sheet, count: int, longest: int) -> list[np.ndarray]:
    """Orders the axes as (run, time, input). They are taken as they are stored if that fits."""
    values = sheet.values if sheet.values.ndim == 3 else np.atleast_3d(sheet.values.squeeze())
    orders = (values.transpose(order) for order in permutations(range(3)))
    fitting = [one for one in orders if one.shape[:2] == (count, longest)]
    if not fitting or (values.shape[:2] != (count, longest) and not np.array_equal(fitting[0], fitting[-1])):
        raise _misfit(sheet, count, longest)
    return list(fitting[0])


def _misfit(sheet: _Sheet, count: int, longest: int) -> HpcLdmError:
    return HpcLdmError(
        f"--inputs {sheet.ref} has shape {sheet.values.shape}, for {count} run(s) of {longest} times. Give an array "
        "(run, time, input), a table (time, input) for each run, or a table with a column of times named t."
    )


def _of_rows(sheet: _Sheet, rows: Sequence[np.ndarray], times: Sequence[np.ndarray]) -> RunSignals:
    """A run that is shorter than its rows takes the first of them."""
    signals = (
        _covering(sheet.ref, t, values[: len(t)], t) if sheet.t is None else _covering(sheet.ref, sheet.t, values, t)
        for values, t in zip(rows, times, strict=True)
    )
    return RunSignals(list(signals), sheet.names)


def _covering(ref: FileRef, own: np.ndarray, values: np.ndarray, t: np.ndarray) -> Signal:
    checked_inputs(values, len(own), f"--inputs {ref}")
    if _are_same(own[: len(t)], t):
        return Signal(t, values[: len(t)])
    slack = _SAME_TIME * np.diff(t).min(initial=np.ptp(own))
    if own[0] > t[0] + slack or own[-1] < t[-1] - slack:
        raise HpcLdmError(
            f"--inputs {ref} has the times from {own[0]:.10g} to {own[-1]:.10g}, and the run needs those from "
            f"{t[0]:.10g} to {t[-1]:.10g}. Add rows at the ends, or check the times and their unit."
        )
    own = own.copy()
    for row in np.flatnonzero(np.diff(own) == 0) + 1:
        own[row] = max(own[row - 1] + _JUMP * np.ptp(own), np.nextafter(own[row - 1], np.inf))
    return Signal(own, values)


def _are_same(first: np.ndarray, second: np.ndarray) -> bool:
    gap = np.abs(np.diff(second)).min(initial=np.inf) if len(second) > 1 else 0.0
    return first.shape == second.shape and bool(np.abs(first - second).max() <= _SAME_TIME * gap)


def _joined(signals: Sequence[Signal]) -> Signal:
    """Puts signals side by side, at the rows of them all."""
    t = np.unique(np.concatenate([signal.t for signal in signals]))
    return Signal(t, np.concatenate([signal.at(t) for signal in signals], 1))
