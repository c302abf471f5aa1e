"""The steps of `integration.py` as arrays, for a kernel that takes a whole query. All times here are latent ones."""

import numpy as np

from hpc_ldm.data.signals import stacked
from hpc_ldm.data.time_steps import SLACK
from hpc_ldm.kernels.cpu_queries import LONGEST_STEP, OwnSteps
from hpc_ldm.model.integration import SAME_TIME, StepGrid


def steps_through_times(s: np.ndarray, counts: np.ndarray) -> OwnSteps:
    """Divides the gaps between the times s (row, time) into `counts` (row or 1, time - 1) equal steps."""
    whole = np.zeros(s.shape, np.int64)
    whole[:, 1:] = counts.cumsum(1)
    ends = [np.interp(np.arange(numbers[-1] + 1), numbers, times) for numbers, times in zip(whole, s, strict=True)]
    return OwnSteps(stacked(ends), whole, np.zeros(s.shape))


def steps_along_grid(s: np.ndarray, grid: StepGrid) -> OwnSteps:
    """The steps go on past the last time, so that a long one is the same wherever a query ends."""
    places = grid.number_at.of_array(s)
    origin = places[:, :1]
    places = places - origin
    whole = (places + SAME_TIME).astype(np.int64)
    ends = grid.time_at.of_array(origin + np.arange(whole[:, -1].max() + 1 + LONGEST_STEP))
    rest = s - ends[np.arange(len(s))[:, None], whole]
    return OwnSteps(ends, whole, np.where(places - whole > SAME_TIME, rest, 0.0))


def steps_through_rows(s: np.ndarray, grid: StepGrid) -> OwnSteps:
    places = grid.number_at.of_array(s)
    steps = steps_through_times(places, np.ceil(np.diff(places) - SLACK).clip(1))
    return steps._replace(ends=grid.time_at.of_array(steps.ends))
