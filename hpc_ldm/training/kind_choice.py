"""How a kind of model that is fitted in seconds is weighed against one that needs the whole run to show its worth."""

import math

import numpy as np

from hpc_ldm.model.data_statistics import DataStatistics
from hpc_ldm.model.projection import SMALLEST_NORM
from hpc_ldm.model.storage.model_file import Pilot

# A run's error falls about as the first power of its steps, and a lone run's forecast as the second.
_FALL = 0.6
_LONE_FALL = 0.2


def compared_error(pilot: Pilot, has_later_times: bool) -> float:
    """The mean is arithmetic, so that a model which fails after the trained times cannot make up for it before."""
    return (pilot.trained + pilot.later) / 2 if has_later_times else pilot.trained


def expected_error(error: float, longer: float, statistics: DataStatistics) -> float:
    """Foretells the error of a run that is so many times `longer` than its pilot. The data's noise stays in it."""
    data = statistics.training_set
    sizes = np.sqrt(
        np.mean(
            (statistics.snapshots - data.zero_level.astype(np.float64)) ** 2, tuple(range(1, len(data.u.shape) - 1))
        )
    )
    shares = np.divide(
        data.spread, np.maximum(sizes, SMALLEST_NORM * sizes.mean(0)), out=np.zeros_like(sizes), where=sizes > 0
    )
    noise = min(error, statistics.noise * float(shares.mean()))
    fall = max(1.0, longer) ** -(_LONE_FALL if len(data.mu) == 1 else _FALL)
    return math.hypot(noise, fall * math.sqrt(error**2 - noise**2))
