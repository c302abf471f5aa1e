"""Fits an `ErrorScale` to the errors of runs that gave no gradients."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import ndtr

from hpc_ldm.model.trust.calibration import LEVEL, SCORES, ErrorScale, factor_at
from hpc_ldm.model.trust.error_model import ErrorModel
from hpc_ldm.model.trust.indicators import Indicators

_BINS = 32
_TINY = 1e-9  # Scaled errors below this are lost in float32's rounding.
# A trained twin's and the round trip's weights are these shares of the error's median ratio to them, up to the next.
_SHARES = (1.0, 1.4)
_LARGEST_RATIO = 2.0
_USUAL_BESIDE_TRAINED = 1.5
# A fitted twin is about as far off as its model, so its factor at the level 0.9 belongs between these two. What it
# misses goes to the usual error, which gets the first of the next weights that brings the factor down so far.
_FITTED_FACTORS = (1.5, 2.5)
_USUAL_BESIDE_FITTED = np.geomspace(0.1, 4.5, 12).tolist()
_TWIN_MARGIN = 3.0  # One that is more than so many times as far off as its model counts for that much.
# Runs whose parameters all have trained values, as on a grid, hide a part of a fit's error between those values.
_BETWEEN_VALUES = 2.0
# A new run's errors are taken to scatter about the calibrated ones, in the logarithm: by the first number over the root
# of the runs' count, and by the second however many there are.
_SCATTER_BESIDE_TRAINED = (0.7, 0.28)
_SCATTER_BESIDE_FITTED = (0.15, 0.3)
_SAMPLES = 128
_PEAKS_COVERED = 0.95  # The level 0.9 covers this share of the peaks, which are few.


@dataclass(frozen=True)
class MeasuredRun:
    """A rollout's indicators beside its true errors. Every array has a leading axis of one."""

    found: Indicators
    error: np.ndarray  # This is (1, time, field), like the next.
    twin: np.ndarray
    counts: np.ndarray  # These times (1, time) gave no gradients, and have a snapshot that is not zero.
    noise: np.ndarray  # (field,)
    point_error: np.ndarray  # This and the next two are (1, time, point, field), at the peak and some nodes.
    above: np.ndarray
    apart: np.ndarray


def fit_scale(
    runs: Sequence[MeasuredRun],
    size_floor: np.ndarray,
    has_fitted_twin: bool,
    has_new_values: bool,
    joined: Callable[[np.ndarray], np.ndarray],
) -> ErrorScale:
    """The runs have new values unless each of their parameters has one that a trained run has too."""
    pooled = partial(_pooled, runs)
    errors = pooled(lambda run: run.error)
    twin = pooled(lambda run: run.twin)
    weights = [np.ones(len(size_floor)), np.zeros(len(size_floor))]
    if not has_fitted_twin:
        ratios = (_median_ratio(errors, signal) for signal in (twin, pooled(lambda run: run.found.round_trip)))
        weights = [share * np.minimum(ratio, _LARGEST_RATIO) for share, ratio in zip(_SHARES, ratios, strict=True)]
    elif has_new_values:
        weights[0] = np.minimum(1, _TWIN_MARGIN * _median_ratio(errors, twin))
    elapsed, usual = _usual_errors(runs, size_floor)
    scale = ErrorScale(
        runs=len(runs),
        elapsed=elapsed.tolist(),
        usual=usual.tolist(),
        usual_weight=0.0,
        noise=np.mean([run.noise for run in runs], 0).tolist(),
        twin_gain=_median_ratio(twin, pooled(lambda run: run.found.twin[..., None])).tolist(),
        twin_weight=weights[0].tolist(),
        round_trip_weight=weights[1].tolist(),
        peak_weight=(0.0,) * len(size_floor),
        factors=(),
        point_factors=(),
    )
    by_runs, always = _SCATTER_BESIDE_FITTED if has_fitted_twin else _SCATTER_BESIDE_TRAINED
    scatter = math.hypot(by_runs / math.sqrt(len(runs)), always)
    for weight in _USUAL_BESIDE_FITTED if has_fitted_twin else [_USUAL_BESIDE_TRAINED]:
        scale = scale.model_copy(update={"usual_weight": weight})
        model = ErrorModel(scale, size_floor, has_fitted_twin)
        guesses = np.concatenate([model.guess(run.found)[run.counts] for run in runs])
        factors = _quantiles(joined(errors) / joined(guesses), scatter)
        factor = factor_at(LEVEL, factors)
        if factor <= _FITTED_FACTORS[1]:
            break
    is_lone = len(runs) == 1 and not runs[0].counts[0, 1]  # Such a twin lacked times, and is far worse than its model.
    shift = max(0.0, math.log(_FITTED_FACTORS[0] / factor)) if has_fitted_twin and not is_lone else 0.0
    margin = _BETWEEN_VALUES if has_fitted_twin and not has_new_values else 1.0
    point_factors, peak_weight = _point_scales(runs, model, scatter, shift)
    found = {
        "usual_weight": margin * scale.usual_weight,
        "twin_weight": tuple(margin * weight for weight in scale.twin_weight),
        "peak_weight": tuple(peak_weight.tolist()),
        "factors": _stored(factors + shift),
        "point_factors": tuple(map(_stored, point_factors)),
    }
    return scale.model_copy(update=found)


def _pooled(runs: Sequence[MeasuredRun], values: Callable[[MeasuredRun], np.ndarray]) -> np.ndarray:
    return np.concatenate([values(run)[run.counts] for run in runs])


def _point_scales(
    runs: Sequence[MeasuredRun], model: ErrorModel, scatter: float, shift: float
) -> tuple[np.ndarray, np.ndarray]:
    """Returns each field's factors, and the weight that makes them cover its peaks too."""
    shapes = _pooled(runs, lambda run: model.point_shape(run.found, run.above, run.apart))
    ratios = _pooled(runs, lambda run: run.point_error / model.guess(run.found)[:, :, None]) / shapes
    factors = np.stack([_quantiles(field, scatter) + shift for field in ratios[:, 1:].T])
    at_peaks = ratios[:, 0] / np.array([factor_at(LEVEL, field) for field in factors])
    missing = shapes[:, 0] * np.sqrt(np.maximum(0, at_peaks**2 - 1))
    heights = _pooled(runs, lambda run: model.height(run.found, run.above))[:, 0]
    return factors, np.quantile(np.nan_to_num(missing / np.maximum(heights, 1)), _PEAKS_COVERED, 0)


def _usual_errors(runs: Sequence[MeasuredRun], size_floor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns times and the geometric mean of the errors near each. A passing dip is filled, since it moves."""
    elapsed = np.concatenate([run.found.elapsed[0] for run in runs])
    errors = np.concatenate([(run.error / np.hypot(run.found.size, size_floor))[0] for run in runs])
    times, places = np.unique(elapsed, return_inverse=True)
    count = min(len(times), _BINS)
    # The initial state has a bin of its own.
    bins = np.where(places > 0, 1 + (places - 1) * (count - 1) // (len(times) - 1), 0)
    logarithms = np.log(np.maximum(errors, _TINY))
    means = np.stack([logarithms[bins == index].mean(0) for index in range(count)])
    padded = np.pad(means, ((1, 1), (0, 0)), "edge")
    means = np.maximum(means, (padded[:-2] + means + padded[2:]) / 3)
    means[-1] = np.maximum(means[-1], means[-math.ceil(count / 4) :].mean(0))
    middles = [elapsed[bins == index].mean() for index in range(count - 1)]
    return np.r_[middles, times[-1]], np.exp(means)


def _median_ratio(values: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """Works on each field's column. It is zero where the signal never shows."""
    ratios = np.ma.masked_array(values / np.where(signal > 0, signal, 1), np.broadcast_to(signal <= 0, values.shape))
    return np.ma.median(ratios, 0).filled(0.0)


def _quantiles(ratios: np.ndarray, scatter: float) -> np.ndarray:
    """Returns the quantiles of the ratios' logarithms, once normal scatter is added."""
    samples = np.quantile(np.log(ratios.clip(1e-3, 1e30)), (np.arange(_SAMPLES) + 0.5) / _SAMPLES)
    grid = np.linspace(samples[0] - 5 * scatter, samples[-1] + 5 * scatter, 256)
    shares = ndtr((grid[:, None] - samples) / scatter).mean(1)
    return np.interp(ndtr(SCORES), shares, grid)


def _stored(logarithms: np.ndarray) -> tuple[float, ...]:
    return tuple(logarithms.round(4).tolist())
