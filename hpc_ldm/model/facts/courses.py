"""Runs as paths of a few POD coefficients, and what regressions on those say of the equation behind them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

_MOST_ROWS = 3000
_FOLDS = 4
_STATE_ERROR = 1e-2  # A model knows its state to about this share of the data's spread, so no regression may do better.
_QUADRATIC_MODES = 8
_FEATURES = 128
_PARAMETERS = 8
_TIME_BUMPS = 16
_HORIZON = 16


@dataclass(frozen=True)
class Course:
    """A run's times, its parameters mapped to [-1, 1], and its coefficients (time, mode) of a spread near one."""

    t: np.ndarray
    mu: np.ndarray
    coefficients: np.ndarray
    inputs: np.ndarray | None = None  # They are (time, input), and have a spread of one.

    def with_slopes(self, time_scale: float) -> "Course":
        slopes = np.gradient(self.coefficients, self.t / time_scale, axis=0)
        return replace(self, coefficients=np.c_[self.coefficients, slopes])


def are_few(runs: int, parameters: int) -> bool:
    """Tells whether the runs are too few for a left-out one to be foretold from the rest."""
    return runs < 3 + min(parameters, _PARAMETERS)


def clock_gain(courses: Sequence[Course]) -> float:
    """Returns by what factor knowing the time lowers the error of a short forecast, on runs that were left out."""
    horizon = max(1, max(len(course.t) for course in courses) // _HORIZON)
    rows = _Rows(courses, (0, horizon))
    change = rows.states[1] - rows.states[0]
    # Without these random features, the clock would stand in for whatever is not quadratic.
    random = np.random.default_rng(0)
    leading = np.c_[rows.states[0, :, :_QUADRATIC_MODES], 0.3 * rows.affine[:, 1:]]
    features = np.tanh(leading @ random.normal(size=(leading.shape[1], _FEATURES)) + random.normal(size=_FEATURES))
    terms = np.c_[rows.terms(0), features / 2]
    return rows.error(change, terms) / rows.error(change, np.c_[terms, rows.clock])


def order_errors(courses: Sequence[Course], with_clock: bool) -> tuple[float, float]:
    """Returns the relative errors with which a snapshot foretells its first and its second derivative in time.

    The first may use the time too, which a periodic forcing calls for: its response looks like a free oscillation.
    """
    rows = _Rows(courses, (0, 1, 2))
    gaps = np.diff(rows.t, axis=0)[..., None]
    before, after = np.diff(rows.states, axis=0) / gaps
    slopes = (before * gaps[1] + after * gaps[0]) / gaps.sum(0)
    terms = rows.terms(1)
    return rows.error(slopes, np.c_[terms, rows.clock] if with_clock else terms), rows.error(
        (after - before) / gaps.sum(0), terms
    )


class _Rows:
    """Snapshots at some offsets from each other, in folds. A fold is whole runs, or of few runs short stretches."""

    def __init__(self, courses: Sequence[Course], offsets: Sequence[int]) -> None:
        pairs = [(index, first) for index, one in enumerate(courses) for first in range(len(one.t) - offsets[-1])]
        chosen = np.random.default_rng(0).permutation(len(pairs))[:_MOST_ROWS]
        runs, firsts = np.array(pairs, int).reshape(-1, 2)[chosen].T
        starts = np.cumsum([0, *(len(course.t) for course in courses)])
        numbers = np.add.outer(offsets, starts[runs] + firsts)
        self.t = np.concatenate([course.t for course in courses])[numbers]
        self.states = np.concatenate([course.coefficients for course in courses])[numbers]
        self._inputs = np.concatenate([np.empty((len(c.t), 0)) if c.inputs is None else c.inputs for c in courses])[
            numbers
        ]
        mu = np.stack([course.mu[:_PARAMETERS] for course in courses])[runs]
        self.affine = np.c_[np.ones(len(mu)), mu]
        places = (self.t[0] - self.t.min()) / np.ptp(self.t) * (_TIME_BUMPS - 1)
        self.clock = _products(np.exp(-(np.subtract.outer(places, np.arange(_TIME_BUMPS)) ** 2)), self.affine)
        self._folds = (firsts // 2 if are_few(len(courses), mu.shape[1]) else runs) % _FOLDS

    def terms(self, offset: int) -> np.ndarray:
        """These are affine in the state, the inputs and the parameters, and quadratic in the state's leading modes."""
        state = self.states[offset]
        leading = state[:, :_QUADRATIC_MODES]
        first, second = np.triu_indices(leading.shape[1])
        linear = np.c_[np.ones(len(state)), state, self._inputs[offset]]
        return np.c_[_products(linear, self.affine), leading[:, first] * leading[:, second]]

    def error(self, targets: np.ndarray, terms: np.ndarray) -> float:
        """Returns a ridge regression's relative error on the folds that it leaves out in turn. 1 means no skill."""
        if not targets.any():
            return 1.0
        targets = targets / np.abs(targets).max()
        squares = 0.0
        for fold in np.unique(self._folds):
            left_out = self._folds == fold
            known = terms[~left_out]
            ridge = (len(known) + 1) * _STATE_ERROR**2 * np.eye(terms.shape[1])
            weights = np.linalg.solve(known.T @ known + ridge, known.T @ targets[~left_out])
            squares += np.sum((terms[left_out] @ weights - targets[left_out]) ** 2)
        return float(np.clip(np.sqrt(squares / np.sum(targets**2)), _STATE_ERROR, 1))


def _products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (first[:, :, None] * second[:, None]).reshape(len(first), first.shape[1] * second.shape[1])
