"""Orders time steps, and groups them into runs: by the flags, else by their own times, else by their names."""

import logging
from collections.abc import Sequence
from itertools import chain, groupby, pairwise

import numpy as np

from hpc_ldm.errors import HpcLdmError
from hpc_ldm.importing.hints import Hints
from hpc_ldm.importing.step_names import Family, families_of

log = logging.getLogger(__name__)

Run = list[list[int]]  # Each time of a run has the places of the steps that hold it: pieces or fields, or just one.
Times = Sequence[float] | None

CUTTING_FLAGS = '--axes "(trajectory time) node" --size trajectory=N'


def runs_in_series(name: str, count: int, t: Times, hints: Hints, is_alone: bool) -> list[Run]:
    """Takes the steps that one file lists."""
    steps = list(range(count))
    if cut := _cut_by_axes(name, steps, hints):
        return cut
    runs = [_one_each(steps)] if t is None else _by_times(name, steps, t, hints, is_listed=True)
    return _as_many_as_asked(name, runs, steps, hints) if is_alone else runs


def runs_in_files(names: Sequence[str], t: Times, hints: Hints, is_listed: bool) -> list[Run]:
    """Takes files or arrays of one step each. `is_listed` means that the user typed each name."""
    if t is not None and len(set(t)) == 1 < len(t):
        log.warning("%s and the other steps all give the time %g, so their names order them.", names[0], t[0])
        t = None
    families = families_of(names)
    steps = [member for family in families for member in family.members]
    if t is None and not all(family.is_order_certain for family in families):
        if not is_listed:
            raise HpcLdmError(
                f"In {names[0]} and the other steps, the dot may be a decimal point or come before a step's number, "
                "which gives two orders. Give --snapshots the files one by one, in their order."
            )
        steps = list(range(len(names)))
        families = []
    name = f"{names[steps[0]]} ... {names[steps[-1]]}"
    if cut := _cut_by_axes(name, steps, hints):
        return cut
    if all(len(family.members) == 1 for family in families):
        groups = [steps]
    else:
        groups = [group for family in families for group in _by_names(family, names, t, hints)]
    if t is not None:
        runs = [run for group in groups for run in _by_times(names[group[0]], group, t, hints, is_listed=False)]
        return runs if len(runs) > 1 else _as_many_as_asked(name, runs, steps, hints)
    return _as_many_as_asked(name, [_one_each(group) for group in groups], steps, hints)


def _one_each(steps: Sequence[int]) -> Run:
    return [[step] for step in steps]


def _cut_by_axes(name: str, steps: list[int], hints: Hints) -> list[Run] | None:
    """Follows --axes, if it has trajectory and time in one pair of brackets."""
    group = next((group for group in hints.groups or () if set(group) == {"trajectory", "time"}), None)
    if group is None:
        return None
    counts = {count for count in range(1, len(steps) + 1) if len(steps) % count == 0}
    if "time" in hints.sizes:
        counts &= {len(steps) // hints.sizes["time"] if len(steps) % hints.sizes["time"] == 0 else 0}
    if "trajectory" in hints.sizes or "time" not in hints.sizes:
        counts = set(filter(hints.counts, counts))
    if len(counts) != 1:
        raise HpcLdmError(
            f"{name} has {len(steps)} steps. Give --size trajectory=N with an N that divides them into equal runs."
        )
    hints.used.update(("--axes", "--size trajectory", "--size time"))
    count = counts.pop()
    runs = np.reshape(steps, (count, -1)) if group[0] == "trajectory" else np.reshape(steps, (-1, count)).T
    return [_one_each(run) for run in runs.tolist()]


def _as_many_as_asked(name: str, runs: list[Run], steps: list[int], hints: Hints) -> list[Run]:
    count = hints.sizes.get("trajectory", len(runs))
    if count == 1 < len(runs):
        return [_one_each(steps)]
    if count == len(runs) or len(runs) > 1:  # The count may be that of several fields' runs, and is checked later.
        return runs
    if len(runs[0]) % count:
        raise HpcLdmError(f"{name} has {len(runs[0])} steps, which make no {count} equal runs. Check --size.")
    length = len(runs[0]) // count
    return [runs[0][start : start + length] for start in range(0, len(runs[0]), length)]


def _by_names(family: Family, names: Sequence[str], t: Times, hints: Hints) -> list[list[int]]:
    """One number in the names counts the steps, and the others tell the runs apart."""
    at = family.counter()
    if not at:
        if t is None and family.numbers.shape[1] and np.ptp(np.diff(family.numbers[:, 0])) > 1e-6:
            log.warning("The numbers in %s and the other steps are not evenly spaced.", names[family.members[0]])
        return [family.members]
    leading = family.grouped(range(at))
    trailing = family.grouped(range(at, family.numbers.shape[1]))
    if t is not None:
        return trailing if all(len({t[step] for step in group}) == 1 for group in leading) else leading
    first, second = (names[group[0]] for group in leading[:2])
    meaning = family.leading_numbers_are()
    if meaning is None and hints.counts(len(leading)) != hints.counts(len(trailing)):
        meaning = "runs" if hints.counts(len(leading)) else "times"
    if meaning is None and not hints.counts(1):
        raise HpcLdmError(
            f"{first} and {second} may be two runs, or two times of one run. For runs, add --axes "
            f'"(trajectory time) node" --size trajectory={len(leading)}. For times, add --axes '
            f'"(time trajectory) node" --size trajectory={len(trailing)}.'
        )
    if meaning == "times":
        return trailing
    counter = dict(zip(family.members, family.numbers[:, at], strict=True))
    goes_on = all(counter[one[-1]] <= counter[other[0]] for one, other in pairwise(leading))
    if goes_on and not (hints.counts(1) or hints.counts(len(leading))):
        raise HpcLdmError(
            f"The steps' numbers go on from {first} to {second}, so they may be one run or {len(leading)}. "
            f"Add --size trajectory=1, or --size trajectory={len(leading)}."
        )
    return leading


def _by_times(name: str, steps: list[int], t: Sequence[float], hints: Hints, is_listed: bool) -> list[Run]:
    """A time that goes back to the start begins a run. One that goes back less far is a restart."""
    moments = [list(group) for _, group in groupby(steps, t.__getitem__)]
    times = [t[moment[0]] for moment in moments]
    starts = [0, *(at for at in range(1, len(times)) if times[at] < times[at - 1]), len(times)]
    stretches = [moments[start:end] for start, end in pairwise(starts)]
    if hints.counts(len(stretches)):
        return stretches
    if len(set(times)) == len(times):
        if is_listed and len(stretches) > 1:
            log.warning(
                "%s lists its times out of order, so they are sorted. For %d runs, add --size trajectory=%d.",
                *(name, len(stretches), len(stretches)),
            )
        return [sorted(chain(*stretches), key=lambda moment: t[moment[0]])]
    runs = stretches[:1]
    for stretch in stretches[1:]:
        start = t[stretch[0][0]]
        kept = [moment for moment in runs[-1] if t[moment[0]] < start]
        if kept:
            log.warning(
                "%s goes back to the time %g, as after a restart, and the later steps are taken. For %d runs, add "
                "--size trajectory=%d.",
                *(name, start, len(stretches), len(stretches)),
            )
            runs.pop()
        runs.append(kept + stretch)
    return runs


def times_of(runs: Sequence[Run], t: Times, hints: Hints) -> list[np.ndarray] | None:
    """Where the flags cut one stretch of time into runs, it only counts the steps. Each run then starts with it."""
    if t is None:
        return None
    times = [np.array([t[moment[0]] for moment in run]) for run in runs]
    if any((np.diff(own) <= 0).any() for own in times) and np.ptp(t) == 0:
        return None
    is_cut = "--axes" in hints.used or hints.sizes.get("trajectory") == len(runs)
    flat = np.array(sorted(t))
    if is_cut and len(runs) > 1 and len(flat) > 2 and np.allclose(np.diff(flat), flat[1] - flat[0], 1e-6, 0):
        log.warning("The time goes on from run to run, so each run is moved to start at %g.", flat[0])
        return [flat[0] + (own - own[0]) for own in times]
    return times
