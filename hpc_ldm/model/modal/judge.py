"""How well a candidate for a modal model does on validation data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import cycle
from statistics import fmean
from typing import Any

import numpy as np
import torch

from hpc_ldm.config.schema import HELD_BACK
from hpc_ldm.data.signals import Signal
from hpc_ldm.data.subsets import evenly_spaced
from hpc_ldm.model.modal.candidates import Candidate, Fitter, rollout_work
from hpc_ldm.model.modal.reduction import ReducedRun, reduction_of
from hpc_ldm.model.modal.rollouts import rollouts
from hpc_ldm.model.modal.vector_field import HEADROOM, ModalField
from hpc_ldm.model.projection import projected_errors
from hpc_ldm.model.search import SearchTask

_TRAINING_RUNS = 8
_ENOUGH_RUNS = 8
_EARLY = 0.85
_LATER_SHARE = 0.9  # Where the training runs also validate, only their later times are new.
_HINT = 0.25  # A ratio of errors at a few later times is noisy, so it counts at this power.
_SNAPSHOTS = 101
# A probe that reaches its limit within so many times the trained span costs this factor.
_INSTABILITIES = {1: 8.0, 2: 2.0, 4: 1.2}
_FAR = max(_INSTABILITIES)
_PROBES = 32
_WORST = 3.0


@dataclass(frozen=True)
class Outcome:
    """A fitted candidate's settings, by their section.key, and how it did."""

    settings: dict[str, Any]
    plain: float = math.inf  # This is its error on the validation data, and the next has the harder tests in it too.
    error: float = math.inf
    later: float = math.inf  # A forcing that stopped a little sooner would have this error from then on.
    work: float = 1.0  # One rollout takes about so many multiplications.
    instability: float = 1.0  # Its score is multiplied by this.


class Judge:
    """Fits candidates, and rolls them out in the reduced coordinates."""

    def __init__(self, task: SearchTask) -> None:
        self.spec = task.spec_with({})
        self.reduction = reduction_of(self.spec, task.statistics)
        self._task = task
        self._rolled = 0.0
        projection = self.reduction.projection
        zero_level = task.statistics.training_set.zero_level
        self._validation = [
            ReducedRun(one.t, one.mu, projection.rows(one.u, zero_level), one.signal) for one in task.validation()
        ]
        self._training = [_thinned(run) for run in self.reduction.runs[: _TRAINING_RUNS if task.has_own_runs else 0]]
        self._has_later_times = any(run.t[-1] > self.spec.last_time for run in self._validation)
        self._probes = self._probing_runs()
        runs = self.reduction.runs
        are_few = len(self._validation) < _ENOUGH_RUNS or not task.has_own_runs
        count = min(len(runs) // 4, _ENOUGH_RUNS) if are_few else 0
        held_out = np.random.default_rng(1).permutation(len(runs))[:count]
        self._held_out = [_thinned(runs[index]) for index in held_out]
        rest = [run for index, run in enumerate(runs) if index not in held_out] if count else map(_early, runs)
        self._fit = Fitter(task, self.reduction)
        self._fit_to_less = Fitter(task, replace(self.reduction, runs=list(rest)))

    @property
    def work(self) -> float:
        """About so many multiplications are spent."""
        return self._rolled + self._fit.work + self._fit_to_less.work

    def projection_error(self, modes: int) -> float:
        """No model of so many modes has a smaller error."""
        paths = [torch.from_numpy(run.rows[:, : min(modes, self.reduction.rank)]) for run in self._validation]
        return fmean(self._errors_of(self._validation, paths, self.spec.last_time))

    def __call__(self, candidate: Candidate, worthwhile: float) -> Outcome:
        """A candidate whose error is above `worthwhile` is examined no further, and is taken to be unstable."""
        settings = self._fit.settings(candidate)
        if (field := self._fit(candidate, settings)) is None:
            return Outcome(settings)
        errors = self._errors(field, self._validation, self.spec.last_time)
        plain = fmean(errors)
        error = plain if self._task.has_own_runs else _LATER_SHARE * errors[0] + (1 - _LATER_SHARE) * errors[-1]
        if self._training:  # The corners of the parameters' range are among these, and seldom in `val`.
            error = (2 * error + self._errors(field, self._training, math.inf)[0]) / 3
        if not error < min(1.0, worthwhile):
            return Outcome(settings, plain, error, max(1.0, error), rollout_work(field), _INSTABILITIES[2])
        if self._held_out:
            error += self._second_error(candidate, settings, self._held_out) / 2
        elif self._has_later_times and not self._task.has_own_runs:
            error *= max(1.0, self._second_error(candidate, settings, self._validation) / error) ** _HINT
        if self._has_later_times:
            error *= self._growth(field) ** _HINT
        instability = self._instability(field)
        later = error
        if candidate.time_input in ("transient", "sinusoidal") and not self._has_later_times:
            field.splines.stop_at(1 - HELD_BACK)
            end = self.spec.last_time - HELD_BACK * (self.spec.last_time - self.spec.first_time)
            later = max(error, self._errors(field, self._validation, end)[0])
        return Outcome(settings, plain, error, later, rollout_work(field), instability)

    def _second_error(self, candidate: Candidate, settings: dict[str, Any], runs: Sequence[ReducedRun]) -> float:
        """A search soon fits a little validation data. So a second fit lacks some runs, or a lone run's last times."""
        closure = min(candidate.regression.closure, len(self._fit_to_less.reduction.runs))
        field = self._fit_to_less(candidate.changed(closure=closure), settings)
        return self._errors(field, runs, self.spec.last_time)[0] if field else _WORST

    def _growth(self, field: ModalField) -> float:
        """Compares the error in the second half of the later times with that in the first."""
        middle = (self.spec.last_time + max(run.t[-1] for run in self._validation)) / 2
        second, both = (self._errors(field, self._validation, end)[0] for end in (middle, self.spec.last_time))
        return max(1.0, second / max(2 * both - second, 1e-3 * second))

    def _errors(self, field: ModalField, runs: Sequence[ReducedRun], end: float) -> list[float]:
        self._rolled += 4 * len(runs) * rollout_work(field)
        paths: dict[int, torch.Tensor] = {}
        for indices, batch in rollouts(field, runs, self.reduction.rank):
            paths |= zip(indices, batch[..., : min(field.terms.modes, self.reduction.rank)], strict=True)
        return self._errors_of(runs, [paths[index] for index in range(len(runs))], end)

    def _errors_of(self, runs: Sequence[ReducedRun], paths: list[torch.Tensor], end: float) -> list[float]:
        """Returns the mean error after the time `end`, if any snapshot is that late, and then that before it."""
        rows = torch.from_numpy(np.concatenate([run.rows for run in runs]))
        grams, floor = map(torch.from_numpy, (self.reduction.projection.grams, self.reduction.floor))
        errors = projected_errors(torch.cat(paths), rows, grams, floor).mean(1).nan_to_num(_WORST).clamp_max(_WORST)
        is_later = np.concatenate([run.t for run in runs]) > end
        return [float(errors.numpy()[part].mean()) for part in (is_later, ~is_later) if part.any()]

    def _instability(self, field: ModalField) -> float:
        """An instability may hide between the validation runs, or show only late."""
        ((_, paths),) = rollouts(field, self._probes, self.reduction.rank)
        self._rolled += 4 * _FAR * len(self._probes) * rollout_work(field)
        reached = ~(paths.norm(dim=2).amax(0) < 0.97 * HEADROOM * field.largest_norm)
        return next((factor for spans, factor in _INSTABILITIES.items() if reached[: spans + 1].any()), 1.0)

    def _probing_runs(self) -> list[ReducedRun]:
        """Each has a run's initial state and inputs, and parameters of which each is drawn from another run's."""
        runs = self.reduction.runs
        random = np.random.default_rng(0)
        mu = np.stack([run.mu for run in runs])
        count = min(len(runs), 4) if not mu.size else min(len(runs) ** mu.shape[1], _PROBES)
        t = np.linspace(0, _FAR * (self.spec.last_time - self.spec.first_time), _FAR + 1)
        drawn = random.permuted(mu[np.arange(count) % len(runs)], axis=0)
        return [
            ReducedRun(run.t[0] + t, one, run.rows[:1], _prolonged(run.signal))
            for run, one in zip(cycle(runs), drawn, strict=False)
        ]


def _thinned(run: ReducedRun) -> ReducedRun:
    kept = evenly_spaced(len(run.t), _SNAPSHOTS)
    return replace(run, t=run.t[kept], rows=run.rows[kept])


def _early(run: ReducedRun) -> ReducedRun:
    count = max(2, int(_EARLY * len(run.t)))
    return replace(run, t=run.t[:count], rows=run.rows[:count])


def _prolonged(signal: Signal | None) -> Signal | None:
    """Plays a signal forwards and backwards in turn, for as long as a probe lasts, and then holds it."""
    if signal is None:
        return None
    rows = np.pad(np.arange(len(signal.t)), (0, (_FAR - 1) * (len(signal.t) - 1)), "reflect")
    t = signal.t[0] + np.r_[0, np.abs(np.diff(signal.t[rows])).cumsum()]
    return Signal(np.r_[t, 2 * t[-1] - t[0]], signal.values[np.r_[rows, rows[-1]]])
