"""From the indicators to an error that holds at a level.

    learnt^2 = (usual weight * usual(t) * size)^2 + (twin weight * twin)^2
    growth   = (1 + a excess + b strayed^p) * clip(radii / 0.72, 1, 1.8) * max(1, lateness / last calibrated time)^c
    guess^2  = (growth * learnt)^2 + ((1 + d excess) * round trip weight * round trip)^2 + (e lost)^2 + (f untaught)^2
    error    = factor(level) * guess

The calibration finds `usual`, the weights and the factors. The constants were chosen on sibling problems.
"""

from typing import NamedTuple

import numpy as np

from hpc_ldm.model.trust.calibration import ErrorScale, factor_at
from hpc_ldm.model.trust.indicators import Indicators

_LOST = 0.25  # This share of what the initial state lost stays, since its finest parts fade first.
_UNTAUGHT = 3.0  # A change of the initial state that no run has shown may grow to so many times its size.
_HELD = 2.0  # A state that was held at its limit is about so many times too large, or far too small.
_SAFE_RADII = (0.72, 1.8)  # The guess grows with the distance beyond so many radii, by at most the second number.
_WITH_TIME = 0.15
_ROUND_TRIP_WITH_EXCESS = 2.5
_NOISE_MARGIN = 1.25  # An initial state that loses up to so many times the noise may have lost nothing else.
# A point's squared error has these shares: one that is even, one that follows the field, and one the twin's distance.
_POINT_SHARES = (0.3, 0.3, 0.4)


class _Growth(NamedTuple):
    """The constants for what no data can calibrate."""

    with_excess: float
    with_strayed: float
    strayed_power: int
    largest: float  # A guess is at most so many times the field's largest size so far, however far the twin has gone.


_TRAINED = _Growth(12.0, 3.0, 1, 5.0)
_FITTED = _Growth(0.1, 0.6, 2, 0.5)  # A twin that is fitted to other runs parts from its model by itself.


class ErrorModel:
    """A calibration's `ErrorScale` as arrays."""

    def __init__(self, scale: ErrorScale, size_floor: np.ndarray, has_fitted_twin: bool) -> None:
        self._floor = size_floor
        self._growth = _FITTED if has_fitted_twin else _TRAINED
        self._elapsed = np.array(scale.elapsed)
        self._usual = scale.usual_weight * np.array(scale.usual).T
        self._noise = _NOISE_MARGIN * np.array(scale.noise)
        self._gain = np.array(scale.twin_gain)
        self._twin_weight = np.array(scale.twin_weight)
        self._round_trip_weight = np.array(scale.round_trip_weight)
        self._peak_weight = np.array(scale.peak_weight)
        self._factors = np.array(scale.factors)
        self._point_factors = np.array(scale.point_factors)

    def lost(self, found: Indicators) -> np.ndarray:
        """Returns the initial state's error (rollout, 1, field), which is known apart from its noise."""
        return np.sqrt(np.maximum(0, found.lost**2 - self._noise**2))

    def guess(self, found: Indicators) -> np.ndarray:
        """Returns each field's error (rollout, time, field), up to the factor."""
        size = np.hypot(found.size, self._floor)
        usual = np.stack([np.interp(found.elapsed, self._elapsed, column) for column in self._usual], -1)
        later = np.maximum(1, found.lateness / self._elapsed[-1]) ** _WITH_TIME
        strayed = self._growth.with_strayed * found.strayed**self._growth.strayed_power
        outside = 1 + self._growth.with_excess * found.excess + strayed
        growth = outside * np.clip(found.radii / _SAFE_RADII[0], 1, _SAFE_RADII[1]) * later
        terms = (
            growth[..., None] * np.hypot(usual * size, self._twin_weight * self._gain * found.twin[..., None]),
            self._round_trip_weight * found.round_trip * (1 + _ROUND_TRIP_WITH_EXCESS * found.excess[..., None]),
            _LOST * self.lost(found) * np.minimum(1, size / size[:, :1]),
            _UNTAUGHT * found.untaught[..., None] * size,
        )
        guess = np.sqrt(sum(term * term for term in terms))
        guess = np.minimum(guess, self._growth.largest * np.maximum.accumulate(size, 1))
        return np.where(found.was_held[..., None], np.maximum(guess, _HELD * size), guess)

    def point_shape(self, found: Indicators, above: np.ndarray, apart: np.ndarray) -> np.ndarray:
        """Spreads a guess over some points (rollout, time, point, field), with more at the peaks.

        `above` is their scaled values less the zero level, and `apart` their distance from the twin's.
        """
        even, by_size, by_twin = _POINT_SHARES
        height = self.height(found, above)
        twin = (self._gain * found.twin[..., None])[:, :, None]
        apart = np.divide(apart, twin, out=np.ones(apart.shape), where=(twin > 0) & np.isfinite(apart))
        return np.sqrt(even + by_size * height + by_twin * apart**2 + (self._peak_weight * height) ** 2)

    def height(self, found: Indicators, above: np.ndarray) -> np.ndarray:
        """Returns the square of points' values over their field's size."""
        return (above / np.hypot(found.size, self._floor)[:, :, None]) ** 2

    def factor(self, level: float) -> float:
        return factor_at(level, self._factors)

    def point_factors(self, level: float) -> np.ndarray:
        return np.array([factor_at(level, factors) for factors in self._point_factors])
