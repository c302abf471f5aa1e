"""One run that goes on over several files."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from hpc_ldm.errors import HpcLdmError
from hpc_ldm.importing.hints import Hints
from hpc_ldm.importing.lazy_trajectories import LazyTrajectories, check_size

log = logging.getLogger(__name__)

_LONGEST_GAP = 2.0  # A piece goes on from another if it starts within so many of their longest steps.
_SAME_STATE = 1e-2  # Two pieces agree at a time that both hold if they differ by less than this share of the values.


def with_continued_runs(pieces: LazyTrajectories, hints: Hints) -> LazyTrajectories:
    """Joins the trajectories whose times go on from one to the next, unless the flags count them as they are."""
    count = len(pieces.lengths)
    if count == 1 or hints.counts(count):
        return pieces
    if (t := pieces.times) is None:
        return joined(pieces, [list(range(count))]) if hints.counts(1) else pieces
    order = list(range(count))
    if len({own[0] for own in t}) == count:
        by_time = sorted(order, key=lambda index: t[index][0])
        if all(_relation(pieces, *pair) != "apart" for pair in pairwise(by_time)):
            order = by_time
    relations = [_relation(pieces, *pair) for pair in pairwise(order)]
    gaps = [pair for pair, relation in zip(pairwise(order), relations, strict=True) if relation == "gap"]
    runs = _cut(order, [relation == "apart" for relation in relations])
    if gaps and not hints.counts(len(runs)):
        bridged = len(runs)
        runs = _cut(order, [relation != "goes on" for relation in relations])
        before, after = gaps[0]
        gap = (
            f"{pieces.origins[before]} ends at {t[before][-1]:g}, and {pieces.origins[after]} starts at {t[after][0]:g}"
        )
        if len(runs) == count:
            log.warning("%s. They are taken as two runs. To join them, add --size trajectory=%d.", gap, bridged)
        elif not hints.counts(len(runs)):
            raise HpcLdmError(
                f"{gap}. If a file between them is missing, restore it. Else add --size trajectory={bridged} to join "
                f"them, or --size trajectory={len(runs)} to keep them apart."
            )
    return pieces if len(runs) == count else joined(pieces, runs)


def _cut(order: list[int], is_cut: list[bool]) -> list[list[int]]:
    return [run.tolist() for run in np.split(np.array(order), np.flatnonzero(is_cut) + 1)]


def _relation(pieces: LazyTrajectories, first: int, second: int) -> str:
    """Says whether the second piece "goes on" from the first, follows it after a "gap", or stands "apart"."""
    assert pieces.times is not None
    before = pieces.times[first]
    after = pieces.times[second]
    are_parameters_equal = pieces.mu is None or np.array_equal(pieces.mu[first], pieces.mu[second])
    are_settings_equal = not pieces.settings or pieces.settings[first] == pieces.settings[second]
    if not (are_parameters_equal and are_settings_equal) or after[0] <= before[0] or after[-1] <= before[-1]:
        return "apart"
    step = max(np.diff(own).max(initial=0) for own in (before, after)) or np.inf
    if after[0] - before[-1] > _LONGEST_GAP * step:
        return "gap"
    if after[0] > before[-1]:
        return "goes on"
    return "goes on" if abs(before[_kept(before, after)] - after[0]) <= _slack(after) else "apart"


def _slack(t: np.ndarray) -> float:
    return 1e-3 * float(np.diff(t).min()) if len(t) > 1 else 0.0


def _kept(before: np.ndarray, after: np.ndarray) -> int:
    """Counts the times of a piece that come before the next one."""
    return int(np.searchsorted(before, after[0] - _slack(after)))


def joined(pieces: LazyTrajectories, runs: Sequence[Sequence[int]]) -> LazyTrajectories:
    """Concatenates each run's pieces in time. Where two hold the same times, the later one counts."""
    t = pieces.times
    kept = list(pieces.lengths)
    for run in runs:
        for first, second in pairwise(run if t else ()):
            assert t is not None
            kept[first] = _kept(t[first], t[second])
    lengths = [sum(kept[index] for index in run) for run in runs]
    check_size(pieces.origins[0], len(runs), max(lengths), pieces.node_count, len(pieces.fields))

    def read_run(run: Sequence[int], length: int) -> np.ndarray:
        u: np.ndarray = np.empty((length, *pieces.space.values(), len(pieces.fields)), np.float32)
        at = 0
        overlap = None
        for index, piece in zip(run, pieces.read(run), strict=True):
            if overlap is not None:
                _require_same_state(overlap, piece[0], pieces, run[run.index(index) - 1], index)
            if not np.can_cast(piece.dtype, u.dtype):
                u = np.empty(u.shape) if at == 0 else u.astype(np.float64)
            u[at : at + kept[index]] = piece[: kept[index]]
            at += kept[index]
            overlap = piece[kept[index]].copy() if kept[index] < len(piece) else None
        return u

    def read(indices: Sequence[int]) -> Iterator[np.ndarray]:
        return (read_run(runs[index], lengths[index]) for index in indices)

    def locate(trajectory: int, time: int, field: int) -> str:
        for index in runs[trajectory]:
            if time < kept[index]:
                break
            time -= kept[index]
        return pieces.origin_of(index, time, field)

    return replace(
        pieces.only([run[0] for run in runs]),
        lengths=lengths,
        read=read,
        times=t and [np.concatenate([t[index][: kept[index]] for index in run]) for run in runs],
        locate=locate,
        settings=pieces.settings and [_shared([pieces.settings[index] for index in run]) for run in runs],
    )


def _shared(settings: list[Mapping[str, float]]) -> dict[str, float]:
    return {name: value for name, value in settings[0].items() if all(one.get(name) == value for one in settings)}


def _require_same_state(one: np.ndarray, other: np.ndarray, pieces: LazyTrajectories, first: int, second: int) -> None:
    one, other = (np.nan_to_num(u.reshape(-1, u.shape[-1]).astype(np.float64)) for u in (one, other))
    sizes = np.maximum(np.ptp(one, axis=0), 1e-4 * np.abs(one).max(0))
    is_varied = sizes > 0
    if is_varied.any() and (np.abs(one - other).mean(0) > _SAME_STATE * sizes)[is_varied].all():
        raise HpcLdmError(
            f"The times of {pieces.origins[second]} go on from those of {pieces.origins[first]}, but the two differ at "
            f"the time that both hold. If they are separate runs, add --size trajectory={len(pieces.lengths)}."
        )
