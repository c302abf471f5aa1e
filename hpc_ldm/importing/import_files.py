"""`import`: joins snapshots, parameters, inputs, times and coordinates, and streams them into a dataset."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from hpc_ldm.data.appending import Added, append, open_to_append
from hpc_ldm.data.new_folder import require_vacant
from hpc_ldm.data.splits import HoldOut
from hpc_ldm.data.trajectory import Trajectory, check_times
from hpc_ldm.data.writer import Labels, store_dataset
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.files import require_disk
from hpc_ldm.importing.array_files import LABEL_KEYS
from hpc_ldm.importing.assembly import with_settings_as_parameters
from hpc_ldm.importing.axes import NAMES, parse_axes
from hpc_ldm.importing.conforming import conformed
from hpc_ldm.importing.continuation import with_continued_runs
from hpc_ldm.importing.coordinates import cells_of, geometry_of_tables
from hpc_ldm.importing.failed_runs import Treatment, refusing_failures, without_failures
from hpc_ldm.importing.file_refs import find_files
from hpc_ldm.importing.grouping import CUTTING_FLAGS
from hpc_ldm.importing.hints import Hints
from hpc_ldm.importing.holes import without_holes
from hpc_ldm.importing.input_files import read_inputs
from hpc_ldm.importing.lazy_trajectories import LazyTrajectories
from hpc_ldm.importing.own_axes import read_times, reference_file, reference_geometry
from hpc_ldm.importing.readers import read_tables, user_file
from hpc_ldm.importing.recognition import find_trajectories
from hpc_ldm.importing.tables import Decimal, Table
from hpc_ldm.progress import progress

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Flags:
    """The flags of `import` that say where the data is and how to read it."""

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
    inputs: Sequence[str] = ()
    inputs_in: str | None = None
    used: set[str] = field(default_factory=set)

    def tables(self, flag: str, arguments: Sequence[str], usual_keys: tuple[str, ...] = ()) -> list[Table]:
        refs = [ref for argument in arguments for ref in find_files(flag, argument)]
        if any(user_file(ref).arrays is None for ref in refs):
            self.used.add("--decimal")
        if flag == "--times":
            return [table for ref in refs for table in read_times(ref, self.decimal)]
        return [table for ref in refs for table in read_tables(ref, self.decimal, usual_keys)]

    def table(self, flag: str, argument: str, usual_keys: tuple[str, ...] = ()) -> Table:
        first, *others = self.tables(flag, [argument], usual_keys)
        if others:
            raise HpcLdmError(f"{flag} {argument} matches {len(others) + 1} arrays. Give one table.")
        return first

    def warn_of_unused(self, kind: str) -> None:
        reasons = {
            "--axes": self.axes and f"the files give their own axes ({kind})",
            **{f"--size {size.partition('=')[0]}": f"the files give that size ({kind})" for size in self.sizes},
            "--decimal": self.decimal and "no table is read from text",
            "--params-in": self.params_in and not self.params and "there are no --params",
            "--times-in": self.times_in and not self.times and "there are no --times",
            "--inputs-in": self.inputs_in and not self.inputs and "there are no --inputs",
        }
        for flag, reason in reasons.items():
            if reason and flag not in self.used:
                log.warning("%s is not used: %s.", flag, reason)


def import_files(
    flags: Flags, out: Path, hold_out: HoldOut, failed: Treatment | None = None
) -> tuple[LazyTrajectories, np.ndarray]:
    """Returns what was understood, and the fields' ranges (lowest and highest, field)."""
    _check_shares(hold_out.val, hold_out.test, hold_out.seed)
    trajectories = _found(flags, require_vacant(out), failed)
    origin = {"imported as": trajectories.kind}
    if trajectories.time_unit:
        origin["time in"] = str(trajectories.time_unit)
    labels = Labels(
        trajectories.geometry,
        trajectories.fields,
        trajectories.parameters,
        origin,
        trajectories.origins,
        trajectories.input_names,
    )
    return trajectories, store_dataset(out, _trajectories(trajectories), labels, hold_out)


def append_files(
    flags: Flags, out: Path, val: float | None, test: float, seed: int, failed: Treatment | None = None
) -> tuple[LazyTrajectories, Added]:
    """Returns what was understood, and what the dataset has gained."""
    _check_shares(val or 0.0, test, seed)
    with open_to_append(out) as store:
        trajectories = conformed(_found(flags, out, failed, are_added=True), store)
        return trajectories, append(
            store, zip(trajectories.origins, _trajectories(trajectories), strict=True), val, test, seed
        )


def _check_shares(val: float, test: float, seed: int) -> None:
    if not (min(val, test, seed) >= 0 and val + test < 1):
        raise HpcLdmError("--val, --test and --seed cannot be negative, and the two shares must add up to less than 1.")


def _found(flags: Flags, folder: Path, failed: Treatment | None, are_added: bool = False) -> LazyTrajectories:
    trajectories = _understand(flags, are_added)
    size = 4 * sum(trajectories.lengths) * trajectories.snapshot_size
    require_disk(folder, size, "The dataset", "Make room, or choose another --out.")
    trajectories = without_holes(trajectories)
    return without_failures(trajectories, failed) if failed else refusing_failures(trajectories)


def _understand(flags: Flags, are_added: bool) -> LazyTrajectories:
    groups = None if flags.axes is None else parse_axes(flags.axes)
    sizes = dict(map(_parse_size, flags.sizes))
    params = flags.table("--params", flags.params, LABEL_KEYS).by(flags.params_in) if flags.params else None
    times = [table.by(flags.times_in) for table in flags.tables("--times", flags.times)]
    reference = reference_file(flags.coords)
    coords = [] if reference else flags.tables("--coords", flags.coords)
    evidence = {
        axis: {size for table in tables for one in table.readings for size in one.values.shape if size > least}
        for axis, tables, least in (("time", times, 1), ("node", coords, 3))
        if tables
    }
    hints = Hints(groups, sizes, params, evidence, flags.decimal, bool(flags.coords), used=flags.used)
    trajectories = _in_runs(find_trajectories(flags.snapshots, hints), times, hints)
    if params and "--params" not in flags.used:
        trajectories = _with_parameters(trajectories, params)
    if flags.inputs:
        trajectories = _with_inputs(trajectories, flags)
    if reference:
        trajectories = replace(trajectories, geometry=reference_geometry(reference, trajectories))
    elif coords:
        geometry = geometry_of_tables(coords, trajectories.space)
        own = trajectories.geometry.topology if geometry.coords is not None else None
        trajectories = replace(trajectories, geometry=geometry.with_topology(own or geometry.topology))
    elif "node" in trajectories.space and not (
        are_added or trajectories.geometry.arrays() or trajectories.geometry.extent
    ):
        log.warning('No --coords were given, so the nodes are taken as a line. For a grid, use "(x y)" in --axes.')
    if flags.cells:
        if "node" not in trajectories.space or trajectories.geometry.coords is None:
            raise HpcLdmError("--cells belong to a mesh. Name the axis node, and give --coords.")
        cells = cells_of(flags.table("--cells", flags.cells), trajectories.space["node"])
        trajectories = replace(trajectories, geometry=replace(trajectories.geometry, cells=cells, topology=None))
    flags.warn_of_unused(trajectories.kind)
    return trajectories


def _in_runs(pieces: LazyTrajectories, times: Sequence[Table], hints: Hints) -> LazyTrajectories:
    """Gives the trajectories their times, and joins those that go on from one another."""
    if times and pieces.times:
        log.info("--times replaces the times that the files give.")
    if len(times) == len(pieces.lengths) > 1:
        pieces = replace(pieces, times=_times(times, pieces), time_unit=None)
        times = ()
    trajectories = with_settings_as_parameters(with_continued_runs(pieces, hints))
    count = len(trajectories.lengths)
    if "--size trajectory" not in hints.used and hints.sizes.get("trajectory", count) != count:
        raise HpcLdmError(
            f"--size gives {hints.sizes['trajectory']} trajectories, but the files make {count}. To cut each series "
            f"into N runs, give {CUTTING_FLAGS}."
        )
    hints.used.add("--size trajectory")
    for origin, length in zip(trajectories.origins, trajectories.lengths, strict=True):
        if length < 2:
            raise HpcLdmError(
                f"{origin} has one snapshot, and a trajectory needs two or more. If each step has a file or an array, "
                "give a quoted pattern that matches the steps alone. Otherwise check --axes."
            )
    if times:
        return replace(trajectories, times=_times(times, trajectories), time_unit=None)
    if trajectories.times is None:
        log.warning("No --times were given, so the snapshots are at 0, 1, 2 and so on.")
    return trajectories


def _with_parameters(trajectories: LazyTrajectories, params: Table) -> LazyTrajectories:
    count = len(trajectories.lengths)
    rows = len(params.readings[0].values)
    remedy = f"If one series holds {rows} runs, add --size trajectory={rows}. Else check" if count == 1 else "Check"
    wanted = f"a row for each of the {count} trajectories. {remedy} --axes"
    reading = params.read(lambda values: len(values) == count, wanted, "--params-in")
    if count == 1 and reading.is_transposed and rows > 1:
        log.warning(
            "%s is read as %d parameters of one run. For so many runs, add --size trajectory=%d.",
            params.ref,
            rows,
            rows,
        )
    if trajectories.parameters:
        log.info("--params replaces the files' own: %s.", ", ".join(trajectories.parameters))
    return replace(trajectories, mu=reading.values, parameters=reading.names)


def _with_inputs(trajectories: LazyTrajectories, flags: Flags) -> LazyTrajectories:
    flags.used.add("--decimal")
    times = [trajectories.times_of(index) for index in range(len(trajectories.lengths))]
    found = read_inputs(flags.inputs, times, flags.decimal, flags.inputs_in)
    return replace(trajectories, inputs=found.at_snapshots(times), input_names=found.names)


def _parse_size(text: str) -> tuple[str, int]:
    name, _, value = text.partition("=")
    if name not in NAMES or not (value.isdecimal() and len(value) < 20 and int(value) > 0):
        raise HpcLdmError(f"--size {text} is not of the form AXIS=N, such as field=3. The axes: {', '.join(NAMES)}.")
    return name, int(value)


def _times(tables: Sequence[Table], trajectories: LazyTrajectories) -> list[np.ndarray]:
    """Gives each trajectory its times, from its own row or file, or from the start of one vector for all."""
    count = len(trajectories.lengths)
    longest = max(trajectories.lengths)
    if len(tables) == sum(trajectories.lengths) and all(table.readings[0].values.size == 1 for table in tables):
        rows = np.split(np.ravel([table.readings[0].values for table in tables]), np.cumsum(trajectories.lengths)[:-1])
        for row, origin in zip(rows, trajectories.origins, strict=True):
            check_times(row, f"--times for {origin}")
        return rows
    if len(tables) not in (1, count):
        raise HpcLdmError(f"--times names {len(tables)} files for {count} trajectories. Give one, or one for each.")
    if len(tables) > 1:
        rows = [_time_rows(table, 1, length)[0] for table, length in zip(tables, trajectories.lengths, strict=True)]
    else:
        rows = list(np.broadcast_to(_time_rows(tables[0], count, longest), (count, longest)))
    return [row[:length] for row, length in zip(rows, trajectories.lengths, strict=True)]


def _time_rows(table: Table, count: int, length: int) -> np.ndarray:
    named = [replace(one, values=one.values.T) for one in table.readings if one.names]  # A header tops each column.
    wanted = f"{length} times, one for each snapshot. Check --axes, or pick a column with FILE:NAME"
    rows = replace(table, readings=table.readings + named).read(
        lambda values: values.shape in ((1, length), (count, length)), wanted, "--times-in"
    )
    for index, row in enumerate(rows.values):
        check_times(row, f"{table.ref}, trajectory {index}," if len(rows.values) > 1 else str(table.ref))
    return rows.values


def _trajectories(trajectories: LazyTrajectories) -> Iterator[Trajectory]:
    space = (
        [*trajectories.space.values()]
        if trajectories.geometry.coords is None
        else [math.prod(trajectories.space.values())]
    )
    with progress("Importing", len(trajectories.lengths)) as advance:
        index = 0
        for u in trajectories.snapshots():  # `enumerate` would hold each while the next is read.
            inputs = trajectories.inputs[index][: len(u)] if trajectories.inputs else None
            mu = np.empty(0) if trajectories.mu is None else trajectories.mu[index]
            yield Trajectory(t=trajectories.times_of(index), mu=mu, u=u.reshape(len(u), *space, -1), inputs=inputs)
            del u
            index += 1  # noqa: SIM113
            advance(1)
