"""Linear models of the surrogate's size, fitted to the snapshots that it was trained on."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.interpolate import CubicSpline, RBFInterpolator

from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.splits import training_snapshots
from hpc_ldm.evaluation.selection import seeded_sample
from hpc_ldm.model.pod import Pod

_BASIS_SNAPSHOTS = 2048
_BASIS_BYTES = 2**29
_INTERPOLATED_TRAJECTORIES = 2000
# Beyond these, a spline overflows. The gap is a share of the duration.
_SHORTEST_GAP = 1e-50
_LARGEST_COEFFICIENT = 1e100


class PodProjection:
    """Snapshots in the leading POD modes of a seeded sample of the training set. Each field counts by its spread."""

    def __init__(
        self, store: DatasetStore, trained: Sequence[int], stride: int, size: int, spreads: np.ndarray
    ) -> None:
        self._shape = (*store.manifest.space, len(spreads))
        self._spreads = spreads.astype(np.float64)
        count = max(size, min(_BASIS_SNAPSHOTS, _BASIS_BYTES // (8 * math.prod(self._shape))))
        numbers = seeded_sample(trained, max(1, count // 8))
        random = np.random.default_rng(0)
        rows = np.empty((count, math.prod(self._shape)))
        filled = 0
        for number in numbers:
            t = store.times(number)
            seen = np.arange(len(t))[training_snapshots(store.manifest, t, stride)]
            chosen = random.permutation(seen)[: count // len(numbers)]
            rows[filled : filled + len(chosen)] = self._rows(store.read(number, np.sort(chosen)).u)
            filled += len(chosen)
        self._pod = Pod(rows[:filled], size, centred=False)

    def coefficients(self, u: np.ndarray) -> np.ndarray:
        return self._pod.project(self._rows(u))

    def snapshots(self, coefficients: np.ndarray) -> np.ndarray:
        return self._pod.reconstruct(coefficients).reshape(-1, *self._shape) * self._spreads

    def _rows(self, u: np.ndarray) -> np.ndarray:
        return (u / self._spreads).reshape(len(u), -1)


class PodInterpolation:
    """The modes' coefficients, by a cubic radial basis over the parameters and a cubic spline in time."""

    def __init__(
        self,
        pod: PodProjection,
        store: DatasetStore,
        trained: Sequence[int],
        stride: int,
        scale: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self._pod = pod
        self._scale = scale
        mu = []
        paths = []
        for number in seeded_sample(trained, _INTERPOLATED_TRAJECTORIES):
            t = store.times(number)
            seen = training_snapshots(store.manifest, t, stride)
            if len(t[seen]) > 1 and np.diff(t).min() > _SHORTEST_GAP * np.ptp(t):
                one = store.read(number, seen)
                mu.append(one.mu)
                paths.append(CubicSpline(one.t, pod.coefficients(one.u)))
        self._t = np.empty(0)
        if paths:
            first = max(path.x[0] for path in paths)
            last = min(path.x[-1] for path in paths)
            self._t = paths[0].x[(first <= paths[0].x) & (paths[0].x <= last)]
            self._at = _interpolant(scale(np.array(mu)), np.array([path(self._t) for path in paths]))

    def covers(self, t: np.ndarray) -> np.ndarray:
        """Marks the times that all training trajectories share. It has no dynamics to go further."""
        return (self._t[0] <= t) & (t <= self._t[-1]) if len(self._t) > 1 else np.zeros(len(t), bool)

    def predict(self, t: np.ndarray, mu: np.ndarray) -> np.ndarray:
        coefficients = self._at(self._scale(mu[None]))
        if not (np.abs(coefficients) < _LARGEST_COEFFICIENT).all():  # A parameter is absurdly far from the others.
            return self._pod.snapshots(np.full((len(t), coefficients.shape[1]), np.nan))
        return self._pod.snapshots(CubicSpline(self._t, coefficients)(t))


def _interpolant(points: np.ndarray, values: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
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
