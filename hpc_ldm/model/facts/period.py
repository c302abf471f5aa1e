"""The period that all runs share, as they do under a periodic forcing."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize_scalar

from hpc_ldm.model.facts.courses import Course

_FEWEST_CYCLES = 1.6
_FEWEST_SNAPSHOTS = 16
_SPECTRUM_ERROR = 0.7  # A line may be off by this many cycles over the whole run.
MOST_RUNS = 8
_MODES = 6
_HARMONICS = 8
_LAGS = 4
_TIE_BREAK = 1e-7  # The innovation has this share of the series' residual in it, so that rounding does not decide.
_DECAYS = (3.0, 10.0, 30.0)  # A run's start may fade at these rates, over its whole length.


def shared_period(courses: Sequence[Course]) -> float | None:
    """Starts from the strongest line of the spectrum, which may be a harmonic, and refines it by least squares."""
    long_enough = [course for course in courses if len(course.t) >= _FEWEST_SNAPSHOTS]
    series = [_Series(course) for course in long_enough[:: -(-len(long_enough) // MOST_RUNS) or 1]]
    series = [one for one in series if one.motion > 1e-12]
    if not series:
        return None
    duration = max(one.duration for one in series)
    series = [one for one in series if one.duration > duration / 2]
    frequencies = np.arange(_FEWEST_CYCLES / duration, 1 / (4 * max(one.step for one in series)), 1 / (8 * duration))
    peak = frequencies[np.argmax(sum(one.spectrum(frequencies) for one in series))] if len(frequencies) else 0.0

    def unexplained(frequency: float) -> float:
        return float(np.mean([one.unexplained(frequency) for one in series]))

    best = None
    for harmonic in (1, 2, 3):
        if peak / harmonic >= _FEWEST_CYCLES / duration:
            reach = _SPECTRUM_ERROR / duration / harmonic
            frequency = _least(unexplained, max(peak / harmonic, frequencies[0] + reach), reach)
            if best is None or (unexplained(best) > 0.01 and unexplained(frequency) < unexplained(best) / 4):
                best = frequency
    cycles = 0.0 if best is None else best * duration
    # A Fourier series fits anything over one cycle, so the fewer there are, the closer it must fit.
    if best is None or cycles < 1.8 or unexplained(best) ** 0.5 > min(0.2, 0.03 * (cycles - 1) ** 2):
        return None
    refined = _least(lambda f: np.mean([np.log(one.innovation(f, best)) for one in series]), best, 0.05 / duration)
    return float(f"{1 / refined:.7g}")


def _least(function: Callable[[float], float], centre: float, reach: float) -> float:
    """Scans the interval, and then narrows the best step of the scan."""
    offsets, step = np.linspace(-1, 1, 21, retstep=True)
    best = min(offsets, key=lambda offset: function(centre + reach * offset))
    bounds = (best - step, best + step)
    result = minimize_scalar(lambda offset: function(centre + reach * offset), bounds=bounds, options={"xatol": 1e-6})
    return float(centre + reach * result.x)


class _Series:
    """A run's own leading modes, on equally spaced times. Later times weigh more, because its start has faded."""

    def __init__(self, course: Course) -> None:
        self.duration = float(course.t[-1] - course.t[0])
        self._t, self.step = np.linspace(0, self.duration, len(course.t), retstep=True)
        share = self._t / self.duration
        self._weights = (share * np.minimum(1, 0.1 + 5 * (1 - share)))[:, None]
        self._trend = np.stack([share**0, share, *(np.exp(-decay * share) for decay in _DECAYS)], 1)
        values = CubicSpline((course.t - course.t[0]) / self.duration, course.coefficients)(share)
        detrended = _residual(self._trend * self._weights, values * self._weights)
        leading = np.linalg.svd(detrended, full_matrices=False)[2][:_MODES].T
        self._values = values @ leading
        self._detrended = detrended @ leading
        self.motion = float(np.sum(self._detrended**2))

    def spectrum(self, frequencies: np.ndarray) -> np.ndarray:
        power = np.abs(np.fft.rfft(self._detrended, 16 * len(self._t), axis=0)) ** 2
        return np.interp(frequencies, np.fft.rfftfreq(16 * len(self._t), self.step), power.sum(1)) / self.motion

    def unexplained(self, frequency: float) -> float:
        """Returns the share of the squared motion that a Fourier series of this frequency leaves."""
        terms = np.c_[self._trend, self._harmonics(frequency, frequency)] * self._weights
        return float(np.sum(_residual(terms, self._detrended) ** 2)) / self.motion

    def innovation(self, frequency: float, near: float) -> float:
        """Returns what is left by such a series and a recurrence that all modes share.

        The recurrence takes up the fading start, damped oscillations included, which would bias the frequency.
        It can take up a pure sine too, so a small share of the series' own residual is added to break that tie.
        """
        lag = max(1, round(min(1 / (10 * near), self.duration / (5 * _LAGS)) / self.step))
        rows = np.arange(_LAGS * lag, len(self._t))
        weights = self._weights[rows]
        terms = np.c_[self._trend[:, :2], self._harmonics(frequency, near)][rows] * weights
        delayed = np.stack([self._values[rows - lag * count] * weights for count in range(_LAGS + 1)], -1)
        left = _residual(terms, delayed.reshape(len(rows), -1)).reshape(-1, _LAGS + 1)
        squares = np.sum(_residual(left[:, 1:], left[:, :1]) ** 2) + _TIE_BREAK * np.sum(left[:, 0] ** 2)
        return float(squares) + 1e-14 * self.motion

    def _harmonics(self, frequency: float, near: float) -> np.ndarray:
        count = int(np.clip(0.35 / (near * self.step), 1, _HARMONICS))
        angles = 2 * np.pi * frequency * np.outer(self._t, np.arange(1, count + 1))
        return np.c_[np.cos(angles), np.sin(angles)]


def _residual(terms: np.ndarray, values: np.ndarray) -> np.ndarray:
    basis = np.linalg.qr(terms)[0]
    return values - basis @ (basis.T @ values)
