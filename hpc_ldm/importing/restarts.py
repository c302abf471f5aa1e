"""A time coordinate that does not increase: it is out of order, goes back after a restart, or starts another run."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from hpc_ldm.importing.grouping import runs_in_series
from hpc_ldm.importing.hints import Hints
from hpc_ldm.importing.lazy_trajectories import LazyTrajectories


def in_order_of_time(trajectories: LazyTrajectories, hints: Hints) -> list[LazyTrajectories]:
    """Treats the snapshots of an array as the steps of a series."""
    times = trajectories.times or []
    if all((np.diff(t) > 0).all() for t in times):
        return [trajectories]
    if all(np.ptp(t) == 0 for t in times):
        return [replace(trajectories, times=None, time_unit=None)]
    parts = []
    for index, t in enumerate(times):
        whole = trajectories.only([index])
        runs = runs_in_series(whole.origins[0], len(t), t.tolist(), hints, is_alone=False)
        for number, run in enumerate(runs):
            origin = f"{whole.origins[0]}, run {number}" if len(runs) > 1 else whole.origins[0]
            parts.append(_at(replace(whole, origins=[origin], locate=None), [moment[-1] for moment in run]))
    return parts


def _at(whole: LazyTrajectories, steps: list[int]) -> LazyTrajectories:
    def read(indices: Sequence[int]) -> Iterator[np.ndarray]:
        return (u[steps] for u in whole.read(indices))

    return replace(whole, lengths=[len(steps)], read=read, times=[t[steps] for t in whole.times or ()])
