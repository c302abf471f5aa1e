"""The level of white noise in snapshots."""

import math

import numpy as np

from hpc_ldm.model.pod import Pod

ORDER = 6
_ROUNDING = 3e-4  # Less than this is taken for the files' rounding, or for the solution's own fine detail.
_MEDIAN_OF_GAUSSIAN = 0.6745


def noise_level(sample: np.ndarray, stretches: np.ndarray, lattice: np.ndarray | None) -> float:
    """Estimates the noise's standard deviation, as a root mean square over the fields.

    The sample is (snapshot, node, field), and the stretches (stretch, ORDER + 1, node, field) follow in time. White
    noise shows equally in differences in time, in differences in space and in the smallest singular values. A rough
    solution raises some of those, so the least counts.
    """
    levels = []
    for u, in_time in zip(np.moveaxis(sample, -1, 0), np.moveaxis(stretches, -1, 0), strict=True):
        estimates = [_from_differences(in_time, 1)] if len(in_time) else []
        if lattice is not None:
            sides = (axis for axis, side in enumerate(lattice.shape, 1) if side > ORDER)
            estimates += [_from_differences(u[:, lattice], axis) for axis in sides]
        if min(estimates, default=0) > _ROUNDING:
            estimates.append(np.median(Pod(u).singular_values) / math.sqrt(max(u.shape) - min(u.shape) / 3))
        levels.append(min(estimates, default=0))
    level = math.hypot(*levels) / math.sqrt(len(levels))
    return float(f"{level:.2g}") if level > _ROUNDING else 0.0


def _from_differences(u: np.ndarray, axis: int) -> float:
    """A median passes over fronts and shocks."""
    gain = math.sqrt(math.comb(2 * ORDER, ORDER))
    return float(np.median(np.abs(np.diff(u, ORDER, axis)))) / _MEDIAN_OF_GAUSSIAN / gain
