"""Runs in POD coefficients, which the baselines are fitted to and chosen on."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.signals import Signal
from hpc_ldm.data.splits import intervals, training_snapshots
from hpc_ldm.data.subsets import evenly_spaced
from hpc_ldm.evaluation.baselines.projection import PodProjection
from hpc_ldm.evaluation.selection import seeded_sample

_TRAINING_RUNS = 2000
_TRAINING_COEFFICIENTS = 2**25
_VALIDATION_RUNS = 16
_SHORTEST_GAP = 1e-50  # Below this share of the duration, a spline overflows.
_TRANSFORMS = {"linear": np.positive, "sqrt": np.sqrt, "log": np.log}

# It takes physical parameters (run, parameter) to about [-1, 1].
Transform = Callable[[np.ndarray], np.ndarray]


def inputs_at(signal: Signal | None, t: np.ndarray) -> np.ndarray:
    return signal.at(t) if signal else np.empty((len(t), 0))


@dataclass(frozen=True)
class TrainingPaths:
    """The training runs, at the times that all of them cover."""

    t: np.ndarray
    mu: np.ndarray  # (run, parameter)
    z: np.ndarray  # (run, time, mode)
    inputs: np.ndarray  # (run, time, input)

    @staticmethod
    def of(pod: PodProjection, store: DatasetStore, trained: Sequence[int], stride: int) -> "TrainingPaths | None":
        """Returns None if the runs share fewer than two times."""
        room = _TRAINING_COEFFICIENTS * stride // (pod.rank * len(store.times(trained[0])))
        mu = []
        splines = []
        signals = []
        for number in seeded_sample(trained, int(np.clip(room, 8, _TRAINING_RUNS))):
            t = store.times(number)
            seen = training_snapshots(store.manifest, t, stride)
            if len(t[seen]) > 1 and np.diff(t).min() > _SHORTEST_GAP * np.ptp(t):
                one = store.read(number, seen)
                mu.append(one.mu)
                signals.append(one.signal)
                splines.append(CubicSpline(one.t, pod.coefficients(one.u)))
        if not splines:
            return None
        t = splines[0].x
        t = t[(max(one.x[0] for one in splines) <= t) & (t <= min(one.x[-1] for one in splines))]
        inputs = np.array([inputs_at(signal, t) for signal in signals])
        return TrainingPaths(t, np.array(mu), np.array([one(t) for one in splines]), inputs) if len(t) > 1 else None

    def transforms(self) -> Iterator[tuple[str, Transform]]:
        """Yields each transform that changes something. It applies to the parameters that are always positive."""
        is_positive = (self.mu.min(0) > 0) & (np.ptp(self.mu, axis=0) > 0)

        def scaled(function: np.ufunc) -> Transform:
            def transformed(mu: np.ndarray) -> np.ndarray:
                return (
                    np.where(is_positive, function(np.maximum(mu, 1e-300)), mu) if function is not np.positive else mu
                )

            low, high = transformed(np.stack([self.mu.min(0), self.mu.max(0)]))
            return lambda mu: (2 * transformed(mu) - low - high) / np.where(high > low, high - low, np.inf)

        return ((name, scaled(one)) for name, one in _TRANSFORMS.items() if name == "linear" or is_positive.any())


@dataclass(frozen=True)
class ValidationPath:
    """Some snapshots of a validation run, up to T2."""

    t: np.ndarray
    mu: np.ndarray
    z: np.ndarray  # (time, mode)
    norms: np.ndarray  # The snapshots have these squared norms, in the units of z.
    judged: np.ndarray  # Where a training run stands in, these are its later times.
    signal: Signal | None

    def errors(self, z: np.ndarray, kept: np.ndarray) -> np.ndarray:
        """Takes a prediction at the `kept` times, and returns its errors (time, mode) if it ends with each mode."""
        truth = self.z[kept, : z.shape[-1]]
        squares = self.norms[kept, None] + np.cumsum((z - truth) ** 2 - truth**2, -1)
        errors = np.sqrt(squares.clip(0) / self.norms[kept, None].clip(1e-300))
        return np.nan_to_num(errors[self.judged[kept] & (self.norms[kept] > 0)], nan=math.inf, posinf=math.inf)


def validation_paths(pod: PodProjection, store: DatasetStore, trained: Sequence[int]) -> list[ValidationPath]:
    """Reads the `val` split, or else training runs."""
    own = store.manifest.splits.get("val")
    paths = []
    for number in seeded_sample(own or trained, _VALIDATION_RUNS):
        spans = intervals(store.manifest, store.times(number))
        if snapshots := evenly_spaced(spans["validation"].stop).clip(0).tolist():
            one = store.read(number, np.unique(snapshots))
            first = spans["train"].stop if spans["validation"] and not own else 0
            paths.append(
                ValidationPath(
                    one.t, one.mu, pod.coefficients(one.u), pod.norms(one.u), np.unique(snapshots) >= first, one.signal
                )
            )
    return paths
