"""Discrete operator inference. With linear terms alone it is dynamic mode decomposition."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import product

import numpy as np
from scipy.interpolate import CubicSpline

from hpc_ldm.evaluation.baselines.paths import TrainingPaths, Transform, ValidationPath, inputs_at
from hpc_ldm.model.conditions import Driven

_MODES = (2, 4, 8, 12, 16, 24, 32, 48)
_MOST_QUADRATIC_MODES = 16
_RIDGES = 10.0 ** np.arange(-14, -1, 2)
_EQUATIONS = 4096
_MOST_UNKNOWNS = 600
_MOST_STEPS = 20_000
_LARGEST_COEFFICIENT = 1e6  # The data's are about 1, so a rollout that passes this has diverged.


@dataclass(frozen=True)
class OperatorInference:
    """z' = c + z A + (z x z) H + (w, w') B from one snapshot to the next, with the inputs w and w' at the two.

    c, A and B are affine in the parameters.
    """

    modes: int
    is_quadratic: bool
    scale: str
    transform: Transform
    step: float
    size: float  # Coefficients are divided by this.
    input_sizes: np.ndarray  # The inputs are divided by these.
    weights: np.ndarray  # (ridge, unknown, mode): several fits advance together, and the first is the model.

    @staticmethod
    def of(paths: TrainingPaths, validation: Sequence[ValidationPath]) -> "OperatorInference | None":
        """Returns the best on `validation`. There is none for uneven times, or if every fit diverges."""
        gaps = np.diff(paths.t)
        if np.ptp(gaps) > 1e-2 * gaps.mean() or not validation:
            return None
        best = None
        least = math.inf
        for model in _fits(paths):
            errors = model._errors(validation)
            if errors.min() < least:
                least = errors.min()
                best = replace(model, weights=model.weights[[errors.argmin()]])
        return best

    @property
    def method(self) -> str:
        return f"{'quadratic' if self.is_quadratic else 'linear'} terms over {self.scale} parameters"

    def covers(self, t: np.ndarray) -> np.ndarray:
        return t - t[0] <= _MOST_STEPS * self.step

    def predict(self, start: np.ndarray, t: np.ndarray, run: Driven) -> np.ndarray:
        """Returns the coefficients (time, mode), from those of the state at t[0]."""
        return self._rollouts(start[None], [t], [run])[0][0]

    def features(self, z: np.ndarray, mu: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Takes (..., run, mode), the `scaled` parameters and the inputs (run, 2, input) to (..., run, unknown)."""
        drive = (inputs / self.input_sizes).reshape(len(inputs), -1)
        affine = np.concatenate(
            [np.ones_like(z[..., :1]), z, np.broadcast_to(drive, (*z.shape[:-1], drive.shape[1]))], -1
        )
        linear = (mu[:, :, None] * affine[..., None, :]).reshape(*z.shape[:-1], -1)
        if not self.is_quadratic:
            return linear
        left, right = _pairs(self.modes)
        return np.concatenate([linear, z[..., left] * z[..., right]], -1)

    def scaled(self, mu: np.ndarray) -> np.ndarray:
        return np.concatenate([np.ones((len(mu), 1)), self.transform(mu)], 1)

    def _rollouts(self, starts: np.ndarray, times: Sequence[np.ndarray], runs: Sequence[Driven]) -> list[np.ndarray]:
        """Returns (ridge, time, mode) for each run."""
        steps = max(1, *(math.ceil((t[-1] - t[0]) / self.step) for t in times))
        scaled = self.scaled(np.stack([run.mu for run in runs]))
        offsets = self.step * np.arange(steps + 1)
        inputs = np.stack([inputs_at(run.signal, t[0] + offsets) for run, t in zip(runs, times, strict=True)])
        z = np.empty((steps + 1, len(self.weights), len(starts), self.modes))
        z[0] = starts[:, : self.modes] / self.size
        for step in range(steps):
            z[step + 1] = self.features(z[step], scaled, inputs[:, step : step + 2]) @ self.weights
        has_diverged = ~(np.abs(z).max((0, 3)) < _LARGEST_COEFFICIENT)
        z[:, has_diverged] = 0
        splines = (CubicSpline(np.arange(steps + 1), z[:, :, run]) for run in range(len(starts)))
        return [
            np.where(diverged[:, None, None], np.nan, self.size * spline((t - t[0]) / self.step).swapaxes(0, 1))
            for spline, t, diverged in zip(splines, times, has_diverged.T, strict=True)
        ]

    def _errors(self, validation: Sequence[ValidationPath]) -> np.ndarray:
        """Returns each ridge's mean error."""
        kept = [self.covers(one.t) for one in validation]
        times = [one.t[its] for one, its in zip(validation, kept, strict=True)]
        paths = self._rollouts(np.stack([one.z[0] for one in validation]), times, validation)
        errors = np.concatenate(
            [[one.errors(z, its)[:, -1] for z in path] for one, its, path in zip(validation, kept, paths, strict=True)],
            1,
        )
        return errors.mean(1) if errors.size else np.full(len(self.weights), math.inf)


@cache
def _pairs(modes: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(modes)


def _fits(paths: TrainingPaths) -> Iterator[OperatorInference]:
    runs, times, rank = paths.z.shape
    run, time = np.divmod(np.random.default_rng(0).permutation(runs * (times - 1))[:_EQUATIONS], times - 1)
    size = float(np.sqrt(np.mean(paths.z**2) * rank)) or 1.0
    step = float(np.diff(paths.t).mean())
    input_sizes = np.abs(paths.inputs).max((0, 1))
    input_sizes[input_sizes == 0] = np.inf
    inputs = paths.inputs[run[:, None], time[:, None] + np.arange(2)]
    for scale, transform in (pair for pair in paths.transforms() if pair[0] != "sqrt"):
        for modes, is_quadratic in product(dict.fromkeys(min(count, rank) for count in _MODES), (False, True)):
            model = OperatorInference(modes, is_quadratic, scale, transform, step, size, input_sizes, np.empty(0))
            unknowns = (1 + paths.mu.shape[1]) * (1 + modes + 2 * len(input_sizes))
            if unknowns > _MOST_UNKNOWNS or (is_quadratic and modes > _MOST_QUADRATIC_MODES):
                continue
            features = model.features(paths.z[run, time, :modes] / size, model.scaled(paths.mu[run]), inputs)
            energies, vectors = np.linalg.eigh(features.T @ features / len(run))
            moments = vectors.T @ (features.T @ paths.z[run, time + 1, :modes] / size) / len(run)
            yield replace(model, weights=vectors @ (moments / (energies.clip(0) + _RIDGES[:, None])[..., None]))
