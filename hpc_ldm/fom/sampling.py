"""The paper's parameter sets."""

import math

import numpy as np

from hpc_ldm.config.schema import SamplingSettings
from hpc_ldm.data.splits import choose_validation

Seed = int | tuple[int, ...]
_TESTED_SIGNALS = 0.2  # Each midpoint gets this share of a grid point's signals.


def signal_seed(sampling: SamplingSettings, number: int) -> Seed:
    """Seeds a trajectory's inputs, which then depend on no other trajectory and no number of ranks."""
    return sampling.seed, 3, number


def parameter_sets(sampling: SamplingSettings) -> dict[str, np.ndarray]:
    """Returns the parameters (trajectory, parameter) of each split that is not empty."""
    axes = [np.linspace(*side) for side in zip(sampling.low, sampling.high, sampling.points, strict=True)]
    grid = _product(axes).repeat(sampling.signals, 0)
    validates = choose_validation(grid, sampling.validation_share, sampling.seed)
    midpoints = _product([(axis[:-1] + axis[1:]) / 2 for axis in axes])
    usual = math.ceil(_TESTED_SIGNALS * sampling.signals)
    needed = usual if sampling.interp is None else min(sampling.signals, math.ceil(sampling.interp / len(midpoints)))
    sets = {
        "train": grid[~validates],
        "val": grid[validates],
        "interp": _subset(midpoints.repeat(needed, 0), sampling.interp, sampling.seed),
        "extrap": (_spaced_outside if len(axes) == 1 else _drawn_outside)(sampling),
    }
    return {name: mu for name, mu in sets.items() if len(mu)}


def _product(axes: list[np.ndarray]) -> np.ndarray:
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes)) if axes else np.empty((1, 0))


def _subset(mu: np.ndarray, count: int | None, seed: int) -> np.ndarray:
    if count is None or count >= len(mu):
        return mu
    if mu.shape[1] == 1:  # One parameter is thinned evenly, from end to end.
        return mu[np.linspace(0, len(mu) - 1, count).round().astype(int)]
    return mu[np.sort(np.random.default_rng([seed, 1]).choice(len(mu), count, replace=False))]


def _spaced_outside(sampling: SamplingSettings) -> np.ndarray:
    low = sampling.low[0]
    high = sampling.high[0]
    (outer_low,), (outer_high,) = sampling.outer
    below = round(sampling.extrap * (low - outer_low) / (low - outer_low + outer_high - high)) if sampling.extrap else 0
    sides = np.linspace(outer_low, low, below + 1)[:-1], np.linspace(high, outer_high, sampling.extrap - below + 1)[1:]
    return np.concatenate(sides)[:, None]


def _drawn_outside(sampling: SamplingSettings) -> np.ndarray:
    """Draws uniformly over the slabs that tile the shell between the boxes, however thin it is."""
    if not sampling.extrap:
        return np.empty((0, len(sampling.low)))
    slabs = []
    rest = np.array(sampling.outer)
    for axis, (low, high) in enumerate(zip(sampling.low, sampling.high, strict=True)):
        below = rest.copy()
        above = rest.copy()
        below[1, axis] = low
        above[0, axis] = high
        rest[:, axis] = (low, high)
        slabs += [below, above]
    corners = np.array(slabs)
    volumes = np.diff(corners, axis=1).prod(axis=(1, 2))
    random = np.random.default_rng([sampling.seed, 2])
    chosen = corners[random.choice(len(corners), sampling.extrap, p=volumes / volumes.sum())]
    return random.uniform(chosen[:, 0], chosen[:, 1])
