"""`import`: joins snapshots, parameters, times and coordinates, and streams them into a dataset."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hpc_ldm.data.splits import HoldOut
from hpc_ldm.data.trajectory import Trajectory, check_times
from hpc_ldm.data.writer import Labels, require_vacant, store_dataset
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.files import require_disk
from hpc_ldm.importing.axes import NAMES, parse_axes
from hpc_ldm.importing.places import cells_of, geometry_of_tables
from hpc_ldm.importing.recognition import LABEL_KEYS, Clues, find_runs
from hpc_ldm.importing.runs import Runs
from hpc_ldm.importing.sources import find_sources
from hpc_ldm.importing.spreadsheet import Decimal
from hpc_ldm.importing.tables import Table, read_tables
from hpc_ldm.progress import progress

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Flags:
    snapshots: Sequence[str]
    axes: str | None
    sizes: Sequence[str]
    params: str | None
    times: Sequence[str]
    coords: Sequence[str]
    cells: str | None
    decimal: Decimal | None
    params_in: str | None
    times_in: str | None

    def tables(self, flag: str, specs: Sequence[str], usual_keys: tuple[str, ...] = ()) -> list[Table]:
        sources = (source for spec in specs for source in find_sources(flag, spec))
        return [table for source in sources for table in read_tables(source, self.decimal, usual_keys)]

    def table(self, flag: str, spec: str, usual_keys: tuple[str, ...] = ()) -> Table:
        first, *others = self.tables(flag, [spec], usual_keys)
        if others:
            raise HpcLdmError(f"{flag} {spec} matches {len(others) + 1} arrays. Give one table.")
        return first


def import_files(flags: Flags, out: Path, hold_out: HoldOut) -> Runs:
    if not (min(hold_out.val, hold_out.test, hold_out.seed) >= 0 and hold_out.val + hold_out.test < 1):
        raise HpcLdmError("--val, --test and --seed cannot be negative, and the two shares must add up to less than 1.")
    folder, runs = require_vacant(out), _understand(flags)
    require_disk(
        folder, 4 * sum(runs.lengths) * runs.snapshot_size, "The dataset", "Make room, or choose another --out."
    )
    labels = Labels(runs.geometry, runs.fields, runs.parameters, {"imported as": runs.kind})
    store_dataset(out, _trajectories(runs), labels, hold_out)
    return runs


def _understand(flags: Flags) -> Runs:
    groups, sizes = None if flags.axes is None else parse_axes(flags.axes), dict(map(_parse_size, flags.sizes))
    params = flags.table("--params", flags.params, LABEL_KEYS).by(flags.params_in) if flags.params else None
    times = [table.by(flags.times_in) for table in flags.tables("--times", flags.times)]
    coords = flags.tables("--coords", flags.coords)
    evidence = {
        axis: {size for table in tables for one in table.readings for size in one.values.shape if size > least}
        for axis, tables, least in (("time", times, 1), ("node", coords, 3))
        if tables
    }
    runs, used_params = find_runs(flags.snapshots, Clues(groups, sizes, params, evidence))
    for origin, length in zip(runs.origins, runs.lengths, strict=True):
        if length < 2:
            raise HpcLdmError(f"{origin} has one snapshot, and a trajectory needs two or more. Check --axes.")
    if params and not used_params:
        count = len(runs.lengths)
        wanted = f"a row for each of the {count} trajectories. Check --axes"
        reading = params.read(lambda values: len(values) == count, wanted, "--params-in")
        runs = replace(runs, mu=reading.values, parameters=reading.names)
    if times:
        runs = replace(runs, times=_times(times, runs))
    elif runs.times is None:
        log.warning("No --times were given, so the snapshots are at 0, 1, 2 and so on.")
    if coords:
        runs = replace(runs, geometry=geometry_of_tables(coords, runs.space))
    elif "node" in runs.space and runs.geometry.coords is None:
        log.warning('No --coords were given, so the nodes are taken as a line. For a grid, use "(x y)" in --axes.')
    if flags.cells:
        if "node" not in runs.space or runs.geometry.coords is None:
            raise HpcLdmError("--cells belong to a mesh. Name the axis node, and give --coords.")
        cells = cells_of(flags.table("--cells", flags.cells), runs.space["node"])
        runs = replace(runs, geometry=replace(runs.geometry, cells=cells))
    return runs


def _parse_size(text: str) -> tuple[str, int]:
    name, _, value = text.partition("=")
    if name not in NAMES or not (value.isdecimal() and len(value) < 20 and int(value) > 0):
        raise HpcLdmError(f"--size {text} is not of the form AXIS=N, such as field=3. The axes: {', '.join(NAMES)}.")
    return name, int(value)


def _times(tables: Sequence[Table], runs: Runs) -> list[np.ndarray]:
    """A vector for all, whose start serves the shorter ones. Or a row, or a file, for each."""
    count, longest = len(runs.lengths), max(runs.lengths)
    if len(tables) not in (1, count):
        raise HpcLdmError(f"--times names {len(tables)} files for {count} trajectories. Give one, or one for each.")
    if len(tables) > 1:
        rows = [_time_rows(table, 1, length)[0] for table, length in zip(tables, runs.lengths, strict=True)]
    else:
        rows = list(np.broadcast_to(_time_rows(tables[0], count, longest), (count, longest)))
    return [row[:length] for row, length in zip(rows, runs.lengths, strict=True)]


def _time_rows(table: Table, count: int, length: int) -> np.ndarray:
    named = [replace(one, values=one.values.T) for one in table.readings if one.names]  # a header tops each column
    wanted = f"{length} times, one for each snapshot. Check --axes, or pick a column with FILE:NAME"
    rows = replace(table, readings=table.readings + named).read(
        lambda values: values.shape in ((1, length), (count, length)), wanted, "--times-in"
    )
    for index, row in enumerate(rows.values):
        check_times(row, str(table.source) + f", trajectory {index}," * (len(rows.values) > 1))
    return rows.values


def _trajectories(runs: Runs) -> Iterator[Trajectory]:
    space = [*runs.space.values()] if runs.geometry.coords is None else [math.prod(runs.space.values())]
    with progress("Importing", len(runs.lengths)) as advance:
        for index, u in enumerate(runs.snapshots()):
            t = np.arange(len(u)) if runs.times is None else runs.times[index]
            mu = np.empty(0) if runs.mu is None else runs.mu[index]
            yield Trajectory(t=t, mu=mu, u=u.reshape(len(u), *space, -1))
            advance(1)
