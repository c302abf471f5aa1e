"""The parameters that a suggestion is chosen from."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy.stats import qmc

from hpc_ldm.errors import HpcLdmError
from hpc_ldm.model.spec import ParameterRange

_FEWEST = 128  # There are so many for each parameter, up to the next number, and at least four for each suggestion.
_MOST = 1024
_MOST_CORNERS = 64
_DECADE = 10.0
_DIGITS = 5  # Values are rounded to about so many digits of their range, or of themselves if that is less.


def asked_box(parameters: Sequence[ParameterRange], low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Returns (lowest and highest, parameter). An empty end is the trained one."""
    names = [parameter.name for parameter in parameters]
    box = np.array([(parameter.low, parameter.high) for parameter in parameters]).T
    for end, flag, given in zip(box, ("--low", "--high"), (low, high), strict=True):
        if len(given) not in (0, len(names)) or not np.isfinite(given).all():
            raise HpcLdmError(f"{flag} has {given.tolist()}. Give a finite value for each of: {', '.join(names)}.")
        end[: len(given)] = given
    for parameter, ends in zip(parameters, box.T, strict=True):
        if ends[0] > ends[1]:
            raise HpcLdmError(f"{parameter.name} would run from {ends[0]:g} down to {ends[1]:g}. Mend --low or --high.")
        parameter.check(ends)
    return box


def spans_a_decade(mu: np.ndarray) -> np.ndarray:
    """Tells which columns are positive and so wide that their ratios matter more than their differences."""
    return (mu.min(0) > 0) & (mu.max(0) >= _DECADE * mu.min(0))


def candidates(box: np.ndarray, count: int) -> np.ndarray:
    """Returns corners and Sobol points. Half of those are even in the logarithm of a range of a decade or more."""
    low, high = box
    size = max(min(_FEWEST * len(low), _MOST), 4 * count)
    shares = qmc.Sobol(len(low), seed=0).random_base2(math.ceil(math.log2(size)))
    mu = low + shares * (high - low)
    is_wide = spans_a_decade(box)
    half = len(mu) // 2
    mu[half:, is_wide] = low[is_wide] * (high[is_wide] / low[is_wide]) ** shares[half:, is_wide]
    sizes = np.where(is_wide, mu, np.where(high > low, high - low, 1.0))
    units = 10.0 ** (np.floor(np.log10(sizes)) + 1 - _DIGITS)
    corners = list(itertools.product(*box.T)) if 2 ** len(low) <= _MOST_CORNERS else box
    return np.unique(np.r_[corners, (np.round(mu / units) * units).clip(low, high)], axis=0)
