"""Puts what the files hold together: as the steps of a run, as runs, or as fields of the same runs."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpc_ldm.data.trajectory import check_times
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.importing.continuation import joined
from hpc_ldm.importing.grouping import runs_in_files, times_of
from hpc_ldm.importing.hints import Hints
from hpc_ldm.importing.lazy_trajectories import LazyTrajectories, concat_fields, concat_trajectories
from hpc_ldm.importing.node_matching import on_one_mesh
from hpc_ldm.importing.step_names import without_numbers


def in_one_unit(parts: Sequence[LazyTrajectories]) -> list[LazyTrajectories]:
    """Counts all times as the part does that starts first."""
    timed = [(part.time_unit, part.times[0][0], part.origins[0]) for part in parts if part.time_unit and part.times]
    if not timed:
        return list(parts)
    unit = min(timed, key=lambda one: one[0].converted(one[1], timed[0][0], one[2]))[0]
    return [
        replace(part, times=[own.converted(t, unit, part.origins[0]) for t in part.times], time_unit=unit)
        if (own := part.time_unit) and part.times
        else part
        for part in parts
    ]


def of_steps(steps: Sequence[LazyTrajectories], hints: Hints, is_listed: bool) -> list[LazyTrajectories]:
    """Makes runs of arrays that each hold one time, of one trajectory or of several."""
    t = [float(step.times[0][0]) for step in steps if step.times] if all(step.times for step in steps) else None
    runs = runs_in_files([step.origins[0] for step in steps], t, hints, is_listed)
    times = times_of(runs, t, hints)
    parts = []
    for index, run in enumerate(runs):
        own = on_one_mesh([steps[moment[-1]] for moment in run], hints.has_reference_mesh)
        count = len(own[0].lengths)
        if odd := [step for step in own if len(step.lengths) != count]:
            raise HpcLdmError(f"{odd[0].origins[0]} and {own[0].origins[0]} differ in their number of trajectories.")
        if times:
            check_times(times[index], f"The time from {own[0].origins[0]} on")
        pieces = replace(concat_trajectories(own), times=None)
        part = joined(pieces, [range(first, count * len(own), count) for first in range(count)])
        parts.append(replace(part, kind=f"{part.kind}, one for each step", times=times and [times[index]] * count))
    return parts


def assembled(parts: Sequence[LazyTrajectories], hints: Hints) -> LazyTrajectories:
    """Parts with the same fields are runs. Parts with no field in common are fields of the same runs."""
    parts = _with_generic_names(parts, hints)
    by_fields: dict[frozenset[str], list[LazyTrajectories]] = {}
    for part in parts:
        by_fields.setdefault(frozenset(part.fields), []).append(part)
    groups = [_as_runs(own, hints) for own in by_fields.values()]
    for other in groups[1:]:
        first = groups[0]
        start = " and ".join(f"{one.origins[0]} has {', '.join(one.fields)}" for one in (first, other)) + "."
        if sum(map(len, by_fields)) > len(frozenset().union(*by_fields)):
            raise HpcLdmError(f"{start} Name those that all the files have, as in FILE:A,B.")
        if without_numbers(first.origins[0]) == without_numbers(other.origins[0]):
            raise HpcLdmError(f"{start} {_fields_or_runs(first.origins[0], other.origins[0])}")
    return as_fields(groups, hints)


def as_fields(parts: Sequence[LazyTrajectories], hints: Hints) -> LazyTrajectories:
    return concat_fields(on_one_mesh(in_one_unit(parts), hints.has_reference_mesh))


def _as_runs(parts: Sequence[LazyTrajectories], hints: Hints) -> LazyTrajectories:
    ordered = [part.with_fields(parts[0].fields) for part in parts]
    return concat_trajectories(on_one_mesh(ordered, hints.has_reference_mesh))


def _with_generic_names(parts: Sequence[LazyTrajectories], hints: Hints) -> Sequence[LazyTrajectories]:
    """Names that a solver generates say nothing, so only the files' names can tell runs from fields."""
    generic = [part for part in parts if part.generic_fields]
    stems = {_stem(part.origins[0]): part.origins[0] for part in generic}
    if len(stems) > 1 and not hints.counts(sum(len(part.lengths) for part in parts)):
        raise HpcLdmError(f"The fields have no names of their own. {_fields_or_runs(*list(stems.values())[:2])}")
    if len({part.fields for part in generic}) < 2:
        return parts
    return [replace(part, fields=part.generic_fields or part.fields) for part in parts]


def _stem(origin: str) -> str:
    """Returns the last word of a name's path that is not a number."""
    words = [word for word in re.split("[/:]", without_numbers(origin)) if re.search(r"[^\W_]", word)]
    return "".join(words[-1:])


def _fields_or_runs(first: str, second: str) -> str:
    return (
        f"{first} and {second} may belong to two fields, or to two runs. For fields, write --snapshots a=FILES "
        "--snapshots b=FILES. For runs, give all one name: --snapshots u=FILES."
    )


def with_settings_as_parameters(trajectories: LazyTrajectories) -> LazyTrajectories:
    settings = trajectories.settings or [{}]
    known = trajectories.parameters or ()
    names = [name for name in settings[0] if name not in known and all(name in one for one in settings)]
    names = [name for name in names if len({one[name] for one in settings}) > 1]
    if not names:
        return trajectories
    mu = np.array([[one[name] for name in names] for one in settings])
    return replace(
        trajectories,
        mu=mu if trajectories.mu is None else np.hstack([trajectories.mu, mu]),
        parameters=(*known, *names),
    )
