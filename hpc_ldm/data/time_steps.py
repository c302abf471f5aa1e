"""How long the Runge-Kutta steps are, given the times of the data."""

from collections.abc import Sequence

import numpy as np

from hpc_ldm.data.subsets import evenly_spaced

# Each knot has a time, and the number of steps that lead to it from the first. Steps are equal between two knots.
StepKnots = tuple[tuple[float, float], ...]

SLACK = 1e-2  # Times that were rounded to float32 must not double the steps.
_MOST_STEPS_IN_A_MEAN_GAP = 3
_MOST_STEPS_IN_A_GAP = 256
_MOST_KNOTS = 1024
_MOST_TRAJECTORIES = 256


def typical_step(times: Sequence[np.ndarray]) -> float:
    """Returns the median gap between snapshots, or more where crossing the long gaps in such steps costs too much."""
    gaps = np.concatenate([np.diff(t) for t in times])
    return float(max(np.median(gaps), gaps.mean() / _MOST_STEPS_IN_A_MEAN_GAP, gaps.max() / _MOST_STEPS_IN_A_GAP))


def steps_between(t: np.ndarray, largest_step: float) -> np.ndarray:
    """Counts the steps between neighbouring times of (batch, time), so that none is longer than allowed."""
    return np.maximum(1, np.ceil(np.diff(t).max(axis=0, initial=0.0) / largest_step - SLACK))


def step_knots(times: Sequence[np.ndarray], step: float, refinement: float) -> StepKnots:
    """Lays out the steps of queries, which are short where the snapshots are close and never longer than `step`.

    Trajectories with different times are averaged. Each step is then divided by `refinement`.
    """
    times = [t for t in times if len(t) > 1]
    times = times[:: -(-len(times) // _MOST_TRAJECTORIES)]
    knots = np.unique(np.concatenate(times))
    knots = knots[evenly_spaced(len(knots), _MOST_KNOTS)]
    widths = np.diff(knots)
    counted = np.zeros(len(widths))
    covered = np.zeros(len(widths))
    for t in times:
        counted += np.diff(np.interp(knots, t, np.r_[0, steps_between(t[None], step).cumsum()]))
        covered += np.diff(knots.clip(t[0], t[-1])) / widths
    counts = np.divide(counted, covered, out=widths / step, where=counted > 0)
    numbers = refinement * np.r_[0, counts.cumsum()]
    is_even = np.allclose(widths / counts, widths.sum() / counts.sum(), SLACK, 0)
    kept = np.s_[:: len(widths)] if is_even else np.s_[:]
    return tuple(zip(knots[kept].tolist(), numbers[kept].tolist(), strict=True))
