"""How a case turns predictions into its figures."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from benchmarks.scoreboard.simulations import Task
from hpc_ldm.evaluation.indicators import field_errors, relative_error

# It takes an initial state, times and parameters, as `Surrogate.predict` does.
Predictor = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
_FIRST_STEPS = 100


@dataclass(frozen=True)
class Errors:
    """A method's errors on the test runs."""

    snapshots: np.ma.MaskedArray  # (run, time)
    fields: np.ma.MaskedArray  # (run, field), over the dataset's test times, or all of them if it holds none out
    t: np.ndarray
    spans: dict[str, range]

    @staticmethod
    def of(predict: Predictor, task: Task) -> "Errors":
        span = task.spans["extrapolation"] or task.spans["train"]
        snapshots = []
        fields = []
        with np.errstate(over="ignore", invalid="ignore"):
            for run, start in task.tests():
                u = predict(start, run.t, run.mu)
                snapshots.append(relative_error(run.u, u))
                fields.append(field_errors(run.u[span], u[span]))
        return Errors(np.ma.stack(snapshots), np.ma.stack(fields), run.t, task.spans)

    @property
    def in_dataset(self) -> np.ma.MaskedArray:
        return self.snapshots[:, : self.spans["extrapolation"].stop]

    def growth(self) -> float | None:
        """Divides the error at twice the trained time by that at its end. None means that the runs end sooner."""
        last = self.spans["train"][-1]
        later = np.flatnonzero(np.isclose(self.t - self.t[0], 2 * (self.t[last] - self.t[0])))
        return _mean(self.snapshots[:, later]) / _mean(self.snapshots[:, last]) if len(later) else None


Measure = Callable[[Errors], list[float]]


def mean_error(errors: Errors) -> list[float]:
    return [_mean(errors.in_dataset)]


def largest_error(errors: Errors) -> list[float]:
    return [float(errors.in_dataset.compressed().max())]


def later_error(errors: Errors) -> list[float]:
    return [_mean(errors.snapshots[:, errors.spans["extrapolation"]])]


def later_field_errors(errors: Errors) -> list[float]:
    return list(map(_mean, errors.fields.T))


def geometric_mean_error(errors: Errors) -> list[float]:
    """APEBench's measure: the geometric mean over the first 100 steps, of the mean over the runs."""
    return [float(np.exp(np.log(errors.snapshots.data[:, 1 : _FIRST_STEPS + 1].mean(0)).mean()))]


def _mean(errors: np.ma.MaskedArray) -> float:
    """A masked array's own mean would pass over an error that is not finite."""
    return float(errors.compressed().mean())
