"""The transform of each parameter in which trajectories are easiest to interpolate."""

from collections.abc import Callable
from functools import cache
from itertools import product

import numpy as np
from scipy.spatial.distance import cdist

from hpc_ldm.config.schema import ParameterScale

_TRANSFORMS: dict[ParameterScale, Callable[[np.ndarray], np.ndarray]] = {
    "linear": np.positive,
    "sqrt": np.sqrt,
    "log": np.log,
}
_FEWEST_RUNS = 5
_CLEARLY_BETTER = 0.8
_COST_OF_EACH = 1.02  # A parameter that does not matter stays linear.
_BENT = 0.03  # One step of a solver bends that line by up to this share.
_LENGTHS = (1.0, 3.0)  # These are in units of the unit box's diagonal.
_RIDGES = (1e-6, 1e-3)
_Scales = tuple[ParameterScale, ...]


def best_transforms(mu: np.ndarray, outcomes: np.ndarray) -> list[ParameterScale]:
    """Chooses the transforms in which a kernel best foretells a left-out run's outcome. Each argument has a row a run.

    With many parameters no single change shows much, so the descent starts from the best transform for all at once.
    """
    linear: _Scales = ("linear",) * mu.shape[1]
    wide = (mu.min(0) > 0) & (mu.max(0) > 3 * mu.min(0))
    if not wide.any() or len(np.unique(mu, axis=0)) < max(_FEWEST_RUNS, mu.shape[1] + 3):
        return list(linear)
    centred = outcomes - outcomes.mean(0)
    products = centred @ centred.T

    @cache
    def error(scales: _Scales) -> float:
        x = np.stack([_TRANSFORMS[scale](column) for scale, column in zip(scales, mu.T, strict=True)], 1)
        return _left_out_error(x, products) * _COST_OF_EACH ** (len(scales) - scales.count("linear"))

    best = min((tuple(scale if is_wide else "linear" for is_wide in wide) for scale in _TRANSFORMS), key=error)
    for index in np.tile(np.flatnonzero(wide), 2):
        best = min(((*best[:index], scale, *best[index + 1 :]) for scale in _TRANSFORMS), key=error)
    return list(best if error(best) < _CLEARLY_BETTER * error(linear) else linear)


def is_rate(values: np.ndarray, first_changes: np.ndarray) -> bool:
    """Tells whether runs from one state first change by a + value * b, as they do if the value multiplies a term."""
    centred = first_changes - first_changes.mean(0)
    line = (values - values.mean()) / np.linalg.norm(values - values.mean())
    return bool(np.linalg.norm(centred - np.outer(line, line @ centred)) < _BENT * np.linalg.norm(centred))


def _left_out_error(x: np.ndarray, products: np.ndarray) -> float:
    """Returns the mean leave-one-out error of Gaussian kernel ridge regression, at its best length and ridge."""
    x = x / np.maximum(np.ptp(x, axis=0), 1e-300)
    squares = cdist(x, x, "sqeuclidean") / x.shape[1]
    errors = []
    for length, ridge in product(_LENGTHS, _RIDGES):
        inverse = np.linalg.inv(np.exp(-squares / length**2) + ridge * np.eye(len(x)))
        residuals = np.einsum("ij,ij->i", inverse @ products, inverse).clip(0)
        errors.append(np.mean(np.sqrt(residuals) / inverse.diagonal()))
    return float(min(errors))
