"""The parameters of each split: the paper's grids, and designs for many parameters."""

import math
import warnings

import numpy as np

from hpc_ldm.config.schema import SamplingSettings
from hpc_ldm.data.geometry import lattice_points
from hpc_ldm.data.splits import choose_validation

Seed = int | tuple[int, ...]
_TESTED_SHARE = 0.2  # `interp` gets this share of a design's simulations, or of the signals at each midpoint.


def signal_seed(sampling: SamplingSettings, number: int) -> Seed:
    """Seeds a trajectory's inputs, which then depend on no other trajectory and no number of ranks."""
    return sampling.seed, 3, number


def parameter_sets(sampling: SamplingSettings) -> dict[str, np.ndarray]:
    """Returns the parameters (trajectory, parameter) of each split that is not empty."""
    logarithmic = [index for index, scale in enumerate(sampling.scales) if scale == "log"]
    corners = np.array([sampling.low, sampling.high, *sampling.outer])
    even = corners.copy()
    even[:, logarithmic] = np.log(corners[:, logarithmic])
    boxes = dict(zip(("low", "high", "outer_low", "outer_high"), even.tolist(), strict=True))
    sets = _even_sets(sampling.model_copy(update=boxes))
    for mu in sets.values():
        is_end = mu[None] == even[:, None]
        mu[:, logarithmic] = np.exp(mu[:, logarithmic])
        for corner, places in zip(corners, is_end, strict=True):  # The exponential may miss an end by its rounding.
            np.copyto(mu, corner, where=places)
    return {name: mu for name, mu in sets.items() if len(mu)}


def _even_sets(sampling: SamplingSettings) -> dict[str, np.ndarray]:
    points, tested = (_grid if sampling.design == "grid" else _scattered)(sampling)
    points = points.repeat(sampling.signals, 0)
    validates = choose_validation(points, sampling.validation_share, sampling.seed)
    return {
        "train": points[~validates],
        "val": points[validates],
        "interp": tested,
        "extrap": (_spaced_outside if len(sampling.low) == 1 else _drawn_outside)(sampling),
    }


def _grid(sampling: SamplingSettings) -> tuple[np.ndarray, np.ndarray]:
    """Returns the grid, and those of its midpoints that test."""
    axes = [np.linspace(*side) for side in zip(sampling.low, sampling.high, sampling.points, strict=True)]
    midpoints = _product([(axis[:-1] + axis[1:]) / 2 for axis in axes])
    usual = math.ceil(_TESTED_SHARE * sampling.signals)
    needed = usual if sampling.interp is None else min(sampling.signals, math.ceil(sampling.interp / len(midpoints)))
    return _product(axes), _subset(midpoints.repeat(needed, 0), sampling.interp, sampling.seed)


def _scattered(sampling: SamplingSettings) -> tuple[np.ndarray, np.ndarray]:
    """Returns the design, and independent uniform points that test.

    Each parameter's outermost values move to the ends of its range, within their strata. The trained range is then the
    one that was asked for.
    """
    from scipy.stats import qmc  # It takes a solver's rank half a second to load.

    assert sampling.count
    dimension = len(sampling.low)
    random = np.random.default_rng([sampling.seed, 4])
    engine = qmc.Sobol if sampling.design == "sobol" else qmc.LatinHypercube
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")
        points = qmc.scale(engine(dimension, seed=random).random(sampling.count), sampling.low, sampling.high)
    columns = np.arange(dimension)
    points[points.argmin(0), columns] = sampling.low
    points[points.argmax(0), columns] = sampling.high
    usual = math.ceil(_TESTED_SHARE * sampling.size)
    shape = (usual if sampling.interp is None else sampling.interp, dimension)
    return points, np.random.default_rng([sampling.seed, 1]).uniform(sampling.low, sampling.high, shape)


def _product(axes: list[np.ndarray]) -> np.ndarray:
    return lattice_points(axes) if axes else np.empty((1, 0))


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
