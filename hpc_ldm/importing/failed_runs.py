"""Runs that stop holding data: they turn NaN or infinite, or their file was never filled."""

import logging
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from hpc_ldm.data.outliers import GAP, usual_runs
from hpc_ldm.data.trajectory import field_ranges, joined_ranges
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.importing.arrays import is_never_stored
from hpc_ldm.importing.lazy_trajectories import LazyTrajectories
from hpc_ldm.progress import progress

log = logging.getLogger(__name__)

Treatment = Literal["trim", "skip"]
_ABRUPT = 1e-3  # A solution that fades to a constant varies by less than this share just before.


@dataclass(frozen=True)
class _Failure:
    """A failed run: what is wrong, and its fields' ranges (time, lowest and highest, field) until then."""

    description: str
    ranges: np.ndarray


def refusing_failures(trajectories: LazyTrajectories) -> LazyTrajectories:
    """After the first failed run the rest are only looked through, so that the refusal lists them all."""

    def read(indices: Sequence[int]) -> Iterator[np.ndarray]:
        failures = []
        suspects = []
        stream = trajectories.read(indices)
        for index in indices:
            u = next(stream)
            ranges = field_ranges(u)
            if failure := _failure(trajectories, index, u, ranges):
                failures.append(failure)
            elif not failures:
                if padding := _padding(trajectories, index, u, ranges):
                    suspects.append(padding)
                yield u
            del u  # The next one is not read beside it.
        if failures:
            raise HpcLdmError(_refusal(failures, len(trajectories.lengths)))
        for suspect in () if _are_all_blank(suspects, trajectories) else suspects:
            log.warning("%s. If that is no data, add --failed trim.", suspect.description)

    return replace(trajectories, read=read)


def without_failures(trajectories: LazyTrajectories, treatment: Treatment) -> LazyTrajectories:
    """Reads all the runs once, and then keeps the good start of each failed one, or nothing of it."""
    failures = {}
    sound = []
    with progress("Looking for failed runs", len(trajectories.lengths)) as advance:
        stream = trajectories.snapshots()
        for index in range(len(trajectories.lengths)):
            u = next(stream)
            ranges = field_ranges(u)
            if failure := _failure(trajectories, index, u, ranges) or _padding(trajectories, index, u, ranges):
                failures[index] = failure
            else:
                sound.append(ranges)
            del u
            advance(1)
    if _are_all_blank(failures.values(), trajectories):
        return refusing_failures(trajectories)
    usual = joined_ranges(np.array(sound)[usual_runs(np.array(sound))]) if sound else None
    lengths = list(trajectories.lengths)
    for index, failure in failures.items():
        lengths[index] = _good_start(failure.ranges, usual) if treatment == "trim" else 0
        fate = f"Its first {lengths[index]} snapshots are kept" if lengths[index] > 1 else "The run is left out"
        log.warning("%s. %s.", failure.description, fate)
    kept = [index for index, length in enumerate(lengths) if length > 1]
    if not kept:
        raise HpcLdmError(_refusal(list(failures.values()), len(lengths)))
    rest = trajectories.only(kept)
    lengths = [lengths[index] for index in kept]
    return replace(
        rest,
        lengths=lengths,
        read=lambda indices: map(lambda u, index: u[: lengths[index]], rest.read(indices), indices),
        times=rest.times and [t[:length] for t, length in zip(rest.times, lengths, strict=True)],
    )


def _failure(trajectories: LazyTrajectories, index: int, u: np.ndarray, ranges: np.ndarray) -> _Failure | None:
    largest = np.finfo(np.float32).max
    if (np.abs(ranges) <= largest).all():
        return None
    is_fine = np.abs(u) <= largest
    at = tuple(map(int, np.unravel_index(np.argmin(is_fine), u.shape)))
    place = ", ".join(
        f"{axis} {number}" for axis, number in zip(["time", *trajectories.space, "field"], at, strict=True)
    )
    fault = "was never written" if is_never_stored(u[at]) else f"is {u[at]}"
    # A chunk of HDF5 that was written in part has the fill value in the rest.
    good = _unpadded_length(u[: at[0]]) if is_never_stored(u[at]) else at[0]
    return _Failure(f"{trajectories.origin_of(index, at[0], at[-1])} {fault} at {place}", _ranges(u[:good]))


def _padding(trajectories: LazyTrajectories, index: int, u: np.ndarray, ranges: np.ndarray) -> _Failure | None:
    """Finds a run that is one constant or drops at once to one, as an array does where nothing was written."""
    length = 0 if ranges.min() == ranges.max() else _unpadded_length(u)
    if length == len(u):
        return None
    origin = trajectories.origin_of(index, length, 0)
    return _Failure(f"{origin} is {u[-1].flat[0]:g} everywhere from time {length} on", _ranges(u[:length]))


def _are_all_blank(suspects: Collection[_Failure], trajectories: LazyTrajectories) -> bool:
    """Tells whether no run varies at all, which makes a constant one usual."""
    return len(suspects) == len(trajectories.lengths) and not any(len(suspect.ranges) for suspect in suspects)


def _unpadded_length(u: np.ndarray) -> int:
    length = len(u)
    while length and u[0].size > 1 and (u[length - 1] == u[-1].flat[0]).all():
        length -= 1
    if length in (0, len(u)):
        return len(u)
    last, whole = (np.ptp(field_ranges(part), axis=0) for part in (u[length - 1], u[:length]))
    return length if (last > _ABRUPT * whole).any() else len(u)


def _ranges(u: np.ndarray) -> np.ndarray:
    return np.array([field_ranges(snapshot) for snapshot in u]).reshape(len(u), 2, u.shape[-1])


def _good_start(ranges: np.ndarray, usual: np.ndarray | None) -> int:
    """Counts the snapshots before the blow-up that leads to NaN: before a field would make the run an outlier.

    The measure is the sound runs' range and the run's own start. Without sound runs, it is the run's first half.
    """
    if not len(ranges):
        return 0
    low, high = joined_ranges(ranges[: (len(ranges) + 1) // 2] if usual is None else [usual, ranges[0]])
    reaches = np.abs(ranges - (low + high) / 2).max(1)
    is_wild = ((reaches > GAP * (high - low) / 2) & (high > low)).any(1)
    return int(is_wild.argmax()) if is_wild.any() else len(ranges)


def _refusal(failures: list[_Failure], count: int) -> str:
    options = []
    if any(len(failure.ranges) > 1 for failure in failures):
        options.append("--failed trim keeps the good start of each.")
    if len(failures) < count:
        options.append("--failed skip leaves them out.")
    lines = "".join(f"\n  {failure.description}" for failure in failures)
    remedy = " ".join(options) or "No run has a good start, so mend the files."
    return (
        f"{len(failures)} of {count} run(s) lack values that are finite as float32 (counting from 0):{lines}\n{remedy}"
    )
