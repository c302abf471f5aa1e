"""Whole trajectories, interpolated over the parameters."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from scipy.interpolate import CubicSpline, RBFInterpolator

from hpc_ldm.evaluation.baselines.paths import TrainingPaths, Transform, ValidationPath
from hpc_ldm.model.conditions import Driven
from hpc_ldm.model.gaussian_process import GaussianProcess

_PROCESS_RUNS = (4, 256)
_LARGEST_COEFFICIENT = 1e100  # Beyond it, a spline overflows.
_AS_GOOD = 1.01

# It takes one point (1, parameter) to the values there.
Interpolant = Callable[[np.ndarray], np.ndarray]


class PodInterpolation:
    """The modes' coefficients, by the best of several interpolants over the parameters and a cubic spline in time."""

    def __init__(self, paths: TrainingPaths, validation: Sequence[ValidationPath]) -> None:
        """Without `validation` runs, it takes the first interpolant and every mode."""
        self._t = paths.t
        candidates = _interpolants(paths)
        self.method, self._at = next(candidates)
        self.modes = paths.z.shape[-1]
        best = self._errors(self._at, validation)
        for method, at in candidates if len(best) else ():
            if (errors := self._errors(at, validation)).min() < best.min():
                self.method = method
                self._at = at
                best = errors
        if len(best):
            self.modes = 1 + int(np.argmax(best <= _AS_GOOD * best.min()))

    def covers(self, t: np.ndarray) -> np.ndarray:
        """Marks the times that all training trajectories share. It has no dynamics to go further."""
        return (self._t[0] <= t) & (t <= self._t[-1])

    def predict(self, start: np.ndarray, t: np.ndarray, run: Driven) -> np.ndarray:
        """Returns the coefficients (time, mode). It cannot take the initial state into account."""
        return self._coefficients(self._at, t, run.mu)[:, : self.modes]

    def _coefficients(self, at: Interpolant, t: np.ndarray, mu: np.ndarray) -> np.ndarray:
        coefficients = at(mu[None])
        if not (np.abs(coefficients) < _LARGEST_COEFFICIENT).all():  # A parameter is absurdly far from the others.
            return np.full((len(t), coefficients.shape[1]), np.nan)
        return CubicSpline(self._t, coefficients)(t)

    def _errors(self, at: Interpolant, validation: Sequence[ValidationPath]) -> np.ndarray:
        """Returns the mean error with each number of modes, or nothing if no snapshot can judge."""
        errors = [
            one.errors(self._coefficients(at, one.t[self.covers(one.t)], one.mu), self.covers(one.t))
            for one in validation
        ]
        return np.concatenate(errors).mean(0) if sum(map(len, errors)) else np.empty(0)


def _interpolants(paths: TrainingPaths) -> Iterator[tuple[str, Interpolant]]:
    if len(np.unique(paths.mu, axis=0)) >= _PROCESS_RUNS[0]:
        runs = np.random.default_rng(0).permutation(len(paths.mu))[: _PROCESS_RUNS[1]]
        process = GaussianProcess(len(runs), paths.mu.shape[1], len(runs))
        patterns = process.fit(paths.mu[runs], paths.z[runs].reshape(len(runs), -1))
        yield (
            "a Gaussian process over warped parameters",
            lambda mu: (process(torch.tensor(mu)).numpy() @ patterns).reshape(paths.z.shape[1:]),
        )
    for name, transform in paths.transforms():
        yield (
            f"a cubic radial basis over {name} parameters",
            _after(transform, _radial_basis(transform(paths.mu), paths.z)),
        )


def _after(transform: Transform, interpolant: Interpolant) -> Interpolant:
    return lambda mu: interpolant(transform(mu))


def _radial_basis(points: np.ndarray, values: np.ndarray) -> Interpolant:
    """Repeated points are averaged, and directions in which the points do not vary are dropped."""
    points, group = np.unique(points, axis=0, return_inverse=True)
    values = np.array([values[group.ravel() == index].mean(0) for index in range(len(points))])
    if len(points) == 1 or values.size == 0:
        return lambda _: values[0]
    centre = points.mean(0)
    _, lengths, directions = np.linalg.svd(points - centre, full_matrices=False)
    directions = directions[lengths > 1e-8 * lengths[0]].T
    radial = RBFInterpolator((points - centre) @ directions, values, kernel="cubic", smoothing=1e-12)
    return lambda point: radial((point - centre) @ directions)[0]
