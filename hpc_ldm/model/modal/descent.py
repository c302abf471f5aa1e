"""The search for a modal model's open settings: a few first guesses, and a descent from the best of them."""

import math
import time
from contextlib import suppress
from functools import reduce
from typing import Any

from threadpoolctl import threadpool_limits

from hpc_ldm.model.modal.candidates import Candidate
from hpc_ldm.model.modal.judge import Judge, Outcome
from hpc_ldm.model.modal.space import DEPENDENCE, DRIVE, SIZES, TERMS, Space
from hpc_ldm.model.search import EXACT, SearchTask

_SEARCHED = ("model.modes", "model.degree", "model.neurons", "model.regression", "train.substeps")
_DESCENTS = 4
_MOST_CANDIDATES = 400
_MOST_WORK = 6e11
_PROMISING = 1e-3
_BETTER = 0.98
_WORK_EXPONENT = 0.08  # Ten times the work must pay with an error that is a sixth smaller.
_FREE_WORK = 1e6  # Less than this hardly shows in a query.
_NONLINEAR_MARGIN = 1.5  # Many nonlinear terms fit a little validation data by luck.
_PARAMETER_MARGIN = 1.05  # A parameter that gains less than this is left out, which keeps weak modes stable.
_DRIVE_MARGIN = 1.2  # The inputs' slopes, and their products with the state, must gain this.
_DEGREE_EXPONENT = 0.1  # Many functions of an input fail sooner beyond their range, so twice as many must gain 7 %.
_HOPELESS = 4.0  # A descent seldom gains more than this factor from other terms.
# A clock can memorise the trained times, so it must be better by a margin, and gains little below an error of 1e-4.
_CLOCK_MARGIN = 1.3
_UNLIKELY_CLOCK_MARGIN = 3.0
_MEMORISED = 1e-4


class _ExhaustedError(Exception):
    """The search has used up its work or its time."""


def search(task: SearchTask) -> dict[str, Any]:
    """Returns the best settings, by their section.key. There are none if all are stated, or if the rival is better."""
    if not any(map(task.is_open, _SEARCHED)):
        return {}
    prepared = _Search(task)
    # The fits are small and take turns between NumPy, SciPy and torch, whose idle threads slow each other down.
    with threadpool_limits(1, user_api="blas"):
        return prepared.run()


class _Search:
    """Changes one setting at a time, and keeps whatever lowers the score."""

    def __init__(self, task: SearchTask) -> None:
        self._started = time.monotonic()
        self._task = task
        self._judge = Judge(task)
        self._given = self._judge.spec.settings
        self._outcomes: dict[Candidate, Outcome] = {}
        self._scores: dict[Candidate, float] = {}
        self._best: Candidate | None = None
        self._space = Space(task, self._judge)
        self._least_error = self._judge.projection_error(self._space.modes[-1])

    def run(self) -> dict[str, Any]:
        with suppress(_ExhaustedError):
            families = []
            for family in self._space.first_guesses():
                families.append(min(family, key=self._score))
                if len(families) == 1:
                    families[0] = reduce(self._walk, (*DRIVE, *DEPENDENCE), families[0])
                else:
                    families[-1] = min(
                        families[-1], self._space.driven_like(families[-1], families[0]), key=self._score
                    )
                if self._score(families[-1]) < _PROMISING:  # It may be exact, which spares the other families.
                    families[-1] = reduce(self._walk, SIZES, families[-1])
            for candidate in sorted(families, key=self._score)[:_DESCENTS]:
                self._descend(candidate)
        assert self._best
        best = self._outcomes[self._best]
        # The rival was judged on times that it had not seen, so a model that merely memorised must not pass it.
        memorises = best.later > best.error and best.error * best.later > self._task.rival * self._task.later_rival
        return {} if memorises else best.settings

    def _score(self, candidate: Candidate) -> float:
        if candidate not in self._scores:
            if self._best and self._must_end(self._best):
                raise _ExhaustedError
            outcome = self._judge(candidate, _HOPELESS * self._best_score)
            self._outcomes[candidate] = outcome
            self._scores[candidate] = self._score_of(candidate, outcome)
            if not self._best or self._scores[candidate] < self._best_score:
                self._best = candidate
        return self._scores[candidate]

    @property
    def _best_score(self) -> float:
        return self._scores[self._best] if self._best else math.inf

    def _score_of(self, candidate: Candidate, outcome: Outcome) -> float:
        error = outcome.error
        if candidate.time_input != "none" and self._task.is_open("model.time_input"):
            is_likely = self._given.time_input != "none" and len(self._judge.reduction.runs) > 1
            margin = _CLOCK_MARGIN if is_likely else _UNLIKELY_CLOCK_MARGIN
            error = margin * math.sqrt(_floored(outcome.error, _MEMORISED) * outcome.later)
        if candidate.degree > 1 or candidate.neurons:
            error *= _NONLINEAR_MARGIN
        if candidate.regression.input_slopes or candidate.regression.bilinear:
            error *= _DRIVE_MARGIN
        error *= (1 + sum(candidate.regression.input_degrees)) ** _DEGREE_EXPONENT
        error /= _PARAMETER_MARGIN ** len(candidate.regression.left_out)
        return error * outcome.instability * _floored(outcome.work / _FREE_WORK, 1.0) ** _WORK_EXPONENT

    def _must_end(self, candidate: Candidate) -> bool:
        """A search far behind its rival gets a quarter of the allowance, and none if no basis could catch up."""
        best = self._outcomes[candidate].plain
        if self._score(candidate) < EXACT:
            return True
        share = 1.0 if best < _HOPELESS * self._task.rival else 0.25
        spent = (len(self._outcomes) / _MOST_CANDIDATES, self._judge.work / (share * _MOST_WORK))
        is_late = time.monotonic() - self._started > share * self._task.seconds
        return (
            max(spent) > self._task.effort
            or is_late
            or self._task.poll()
            or self._least_error > _HOPELESS * self._task.rival
        )

    def _descend(self, candidate: Candidate) -> None:
        while True:
            sized = reduce(self._walk, SIZES, candidate)
            if sized == candidate:
                if self._score(candidate) > _HOPELESS * self._best_score:
                    return
                sized = reduce(self._walk, TERMS, candidate)
                if sized == candidate:
                    return
            candidate = sized

    def _walk(self, candidate: Candidate, key: str) -> Candidate:
        """Tries the two values on either side, and goes on from any that is better."""
        while True:
            options = self._space.options(key, candidate)
            value = candidate.value(key)
            here = options.index(value) if value in options else 0
            near = (
                options if len(options) <= 5 or key in (*DRIVE, *DEPENDENCE) else options[max(0, here - 2) : here + 3]
            )
            moves = (move for other in near if other != value for move in self._space.moves(candidate, key, other))
            best = min(moves, key=self._score, default=candidate)
            if not self._score(best) < _BETTER * self._score(candidate):
                return candidate
            candidate = best


def _floored(value: float, floor: float) -> float:
    """Below the floor a smaller value counts only a little, which is enough for a descent to go on."""
    return max(value, floor * (value / floor) ** 0.2)
