"""A modal model's open settings, and the error on validation data that each choice of them gives."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from itertools import cycle
from statistics import fmean
from typing import Any

import numpy as np
import torch

from hpc_ldm.config.schema import HELD_BACK, ParameterScale, Regression, TimeInput
from hpc_ldm.data.splits import spread_snapshots
from hpc_ldm.errors import TooLargeError
from hpc_ldm.model.conditions import Conditions
from hpc_ldm.model.modal.least_squares import LeastSquares, unknowns
from hpc_ldm.model.modal.reduction import ReducedRun, Reduction, reduction_of
from hpc_ldm.model.modal.rollouts import leading, rollouts
from hpc_ldm.model.modal.terms import Terms
from hpc_ldm.model.modal.vector_field import HEADROOM, ModalField
from hpc_ldm.model.projection import projected_errors
from hpc_ldm.model.search import SearchTask
from hpc_ldm.model.spec import ModelSpec

_MOST_UNKNOWNS = 1100
_MOST_SUBSTEPS = 1000
_FASTEST_SEEN = 24  # A rate that needs more steps in the shortest gap is an artefact.
_MOST_WORK_A_RUN = 3e8  # A rollout over the trained times takes at most so many multiplications.
_TRAINING_RUNS = 8
_ENOUGH_RUNS = 8
_EARLY = 0.85
_SNAPSHOTS = 101
# A step turns the fastest mode by at most the first, and is half as long as the stiffest would allow.
_LARGEST_ANGLE = 0.6
_LARGEST_RATE = 1.4
_FAR = 4  # A candidate's rollouts are followed to this many times the trained span.
_WINDOW = 64  # The fit has settled single steps. What it leaves is a drift, which only long windows show.
_PROBES = 32
_WORST = 3.0


@dataclass(frozen=True)
class Candidate:
    """One choice of everything that the search varies."""

    modes: int
    degree: int
    neurons: int
    regression: Regression
    time_input: TimeInput
    scales: tuple[ParameterScale, ...]
    fineness: int = 1  # The steps are this many times as fine as stability asks.

    def changed(self, **values: Any) -> "Candidate":
        """Takes its own fields and those of its regression alike."""
        inner = {key: values.pop(key) for key in list(values) if key in Regression.model_fields}
        return replace(self, regression=self.regression.model_copy(update=inner), **values)

    def value(self, key: str) -> Any:
        return getattr(self.regression if key in Regression.model_fields else self, key)


@dataclass(frozen=True)
class Outcome:
    """A fitted candidate's settings, by their section.key, and how it did."""

    settings: dict[str, Any]
    error: float = math.inf
    later: float = math.inf  # A forcing that stopped a little sooner would have this error from then on.
    work: float = 1.0  # One rollout takes about so many multiplications.
    escapes: int = 0  # It is 1 if a probe reaches its limit far past the trained times, and 3 if one does within them.


class Judge:
    """Fits candidates, and rolls them out in the reduced coordinates."""

    def __init__(self, task: SearchTask) -> None:
        self.spec = task.spec_with({})
        self.reduction = reduction_of(self.spec, task.statistics)
        self.work = 0.0  # It counts multiplications, which unlike seconds are the same on every machine.
        self._task = task
        self._spec_with = cache(lambda *settings: task.spec_with(dict(settings)))
        projection = self.reduction.projection
        zero_level = task.statistics.training_set.zero_level
        self._validation = [ReducedRun(one.t, one.mu, projection.rows(one.u, zero_level)) for one in task.validation()]
        self._training = [_thinned(run) for run in self.reduction.runs[: _TRAINING_RUNS if task.has_own_runs else 0]]
        self._has_later_times = any(run.t[-1] > self.spec.last_time for run in self._validation)
        shortest_gap = min(np.diff(run.t).min() for run in self.reduction.runs)
        most = _FASTEST_SEEN * task.statistics.training_set.typical_step * task.stride / shortest_gap
        self._most_substeps = max(most, _FASTEST_SEEN * task.stride)
        self._probes = self._probing_runs()
        runs = self.reduction.runs
        are_few = len(self._validation) < _ENOUGH_RUNS or not task.has_own_runs
        held_out = np.random.default_rng(1).permutation(len(runs))[
            : min(len(runs) // 4, _ENOUGH_RUNS) if are_few else 0
        ]
        self._held_out = [_thinned(runs[index]) for index in held_out]
        rest = [run for index, run in enumerate(runs) if index not in held_out] if len(held_out) else map(_early, runs)
        self._rest = replace(self.reduction, runs=list(rest))
        self._latest: dict[bool, tuple[Candidate, LeastSquares]] = {}

    def projection_error(self, modes: int) -> float:
        """No model of so many modes has a smaller error."""
        paths = [torch.from_numpy(run.rows[:, : min(modes, self.reduction.rank)]) for run in self._validation]
        return fmean(self._errors_of(self._validation, paths, self.spec.last_time))

    def __call__(self, candidate: Candidate, worthwhile: float) -> Outcome:
        """A candidate whose error is above `worthwhile` is examined no further, and is taken to escape."""
        settings = self._settings(candidate)
        if (field := self._fitted(candidate, settings, self.reduction)) is None:
            return Outcome(settings)
        error = fmean(self._errors(field, self._validation, self.spec.last_time))
        if self._training:  # The corners of the parameters' range are among these, and seldom in `val`.
            error = (2 * error + self._errors(field, self._training, math.inf)[0]) / 3
        if not error < min(1.0, worthwhile):
            return Outcome(settings, error, max(1.0, error), _work(field), 1)
        if self._held_out:
            error += self._second_error(candidate, settings, self._held_out) / 2
        elif self._has_later_times and not self._task.has_own_runs:
            error = math.sqrt(error * max(error, self._second_error(candidate, settings, self._validation)))
        if self._has_later_times:
            error *= self._growth(field)
        escapes = self._escapes(field)
        later = error
        if candidate.time_input in ("transient", "sinusoidal") and not self._has_later_times:
            field.splines.stop_at(1 - HELD_BACK)
            end = self.spec.last_time - HELD_BACK * (self.spec.last_time - self.spec.first_time)
            later = max(error, self._errors(field, self._validation, end)[0])
        return Outcome(settings, error, later, _work(field), escapes)

    def _second_error(self, candidate: Candidate, settings: dict[str, Any], runs: Sequence[ReducedRun]) -> float:
        """A search soon fits a little validation data. So a second fit lacks some runs, or a lone run's last times."""
        closure = min(candidate.regression.closure, len(self._rest.runs))
        field = self._fitted(candidate.changed(closure=closure), settings, self._rest)
        return self._errors(field, runs, self.spec.last_time)[0] if field else _WORST

    def _growth(self, field: ModalField) -> float:
        """Compares the error in the second half of the later times with that in the first."""
        middle = (self.spec.last_time + max(run.t[-1] for run in self._validation)) / 2
        second, both = (self._errors(field, self._validation, end)[0] for end in (middle, self.spec.last_time))
        return max(1.0, second / max(2 * both - second, 1e-3 * second))

    def _fitted(self, candidate: Candidate, settings: dict[str, Any], reduction: Reduction) -> ModalField | None:
        """Adds the substeps to the settings, if they are open. A fit that fails, or is too dear, gives None."""
        field = self._field(candidate.changed(corrections=0), settings)
        if unknowns(field) > _MOST_UNKNOWNS and self._task.is_open("model.modes"):
            return None
        with suppress(np.linalg.LinAlgError, TooLargeError), np.errstate(all="ignore"):
            least_squares = self._least_squares(candidate, field, reduction)
            least_squares.fit(field)
            self.work += 3 * unknowns(field) ** 3
            chooses_steps = self._task.is_open("train.substeps") and "train.substeps" not in settings
            if chooses_steps:
                needed = self._substeps(field)
                if needed > self._most_substeps or candidate.fineness * needed > _MOST_SUBSTEPS:
                    return None
                settings["train.substeps"] = candidate.fineness * needed
            weights = field.state_dict()
            field = self._field(candidate, settings)
            if chooses_steps and _work(field) > _MOST_WORK_A_RUN:
                return None
            field.load_state_dict(weights)
            if candidate.regression.corrections:
                least_squares.fit(field)
            self.work += candidate.regression.corrections * len(reduction.runs) * 8 * _work(field)
            return field
        return None

    def _settings(self, candidate: Candidate) -> dict[str, Any]:
        settings = {
            "model.modes": candidate.modes,
            "model.degree": candidate.degree,
            "model.neurons": candidate.neurons,
            "model.regression": candidate.regression.model_dump(),
            "model.time_input": candidate.time_input,
            "model.parameter_scales": list(candidate.scales),
            "model.period": None if candidate.time_input == "none" else self._task.statistics.period,
            "train.window": _WINDOW,
            # Only the convolutional model has a use for these.
            "model.fast_start": 0.0,
            "train.final_window": 0,
            "train.curvature": 0.0,
            "train.augmentation": 0.0,
        }
        return {name: value for name, value in settings.items() if self._task.is_open(name) and value is not None}

    def _field(self, candidate: Candidate, settings: dict[str, Any]) -> ModalField:
        """Only the settings that other parts of a spec follow go through the builder, which takes long."""
        names = ("model.time_input", "model.period", "train.substeps")
        spec: ModelSpec = self._spec_with(*((name, settings[name]) for name in names if name in settings))
        own = {key: getattr(candidate, key) for key in ("modes", "degree", "neurons", "regression")}
        parameters = (
            p.model_copy(update={"scale": scale}) for p, scale in zip(spec.parameters, candidate.scales, strict=True)
        )
        spec = spec.model_copy(
            update={"settings": spec.settings.model_copy(update=own), "parameters": tuple(parameters)}
        )
        return ModalField(spec, (1, Terms.of(spec).size)).requires_grad_(False)

    def _least_squares(self, candidate: Candidate, field: ModalField, reduction: Reduction) -> LeastSquares:
        terms = candidate.changed(ridge=1.0, nonlinear_ridge=1.0, damping=1.0, corrections=0, fineness=1)
        is_whole = reduction is self.reduction
        if is_whole not in self._latest or self._latest[is_whole][0] != terms:
            self._latest[is_whole] = (terms, LeastSquares(field, reduction))
            self.work += 1e4 * unknowns(field) ** 2
        return self._latest[is_whole][1]

    def _substeps(self, field: ModalField) -> int:
        """Looks at the Jacobian's eigenvalues, in the first and the last states of some runs."""
        terms = field.terms
        runs = self.reduction.runs[
            : 2 * len(self.spec.parameters) + 1 if len(terms.monomials) > 1 or terms.nonlinear else 1
        ]
        places = [(run, index) for run in runs[:_TRAINING_RUNS] for index in ((0, -1) if terms.nonlinear else (0,))]
        z = np.zeros((len(places), 1, terms.size))
        z[:, 0, : terms.modes] = [leading(run.rows[index], self.reduction.rank, terms.modes) for run, index in places]
        mu = torch.from_numpy(np.stack([run.mu for run, _ in places]))
        nudged = torch.from_numpy(z + 1e-6 * np.eye(terms.size + 1, terms.size))
        slopes = field.vector_field(nudged, mu.new_zeros(len(mu)), Conditions(mu)).numpy()
        step = self._task.statistics.training_set.typical_step / field.time_scale
        rates = step * np.linalg.eigvals((slopes[:, :-1] - slopes[:, -1:]) / 1e-6)
        lasting = np.abs(rates.imag) * np.exp(rates.real.clip(max=0))
        needed = max(np.abs(rates).max() / _LARGEST_RATE, lasting.max() / _LARGEST_ANGLE, 1)
        return self._task.stride * math.ceil(min(needed, 2 * _MOST_SUBSTEPS))

    def _errors(self, field: ModalField, runs: Sequence[ReducedRun], end: float) -> list[float]:
        self.work += 4 * len(runs) * _work(field)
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

    def _escapes(self, field: ModalField) -> int:
        """An instability may hide between the validation runs, or show only late."""
        ((_, paths),) = rollouts(field, self._probes, self.reduction.rank)
        self.work += 4 * _FAR * len(self._probes) * _work(field)
        reached = ~(paths.norm(dim=2).amax(0) < 0.97 * HEADROOM * field.largest_norm)
        return 3 if reached[:3].any() else 1 if reached.any() else 0

    def _probing_runs(self) -> list[ReducedRun]:
        """Each has a run's initial state, and parameters of which each is drawn from another run's."""
        runs = self.reduction.runs
        random = np.random.default_rng(0)
        mu = np.stack([run.mu for run in runs])
        count = min(len(runs), 4) if not mu.size else min(len(runs) ** mu.shape[1], _PROBES)
        t = np.linspace(0, _FAR * (self.spec.last_time - self.spec.first_time), 2 * _FAR + 1)
        drawn = random.permuted(mu[np.arange(count) % len(runs)], axis=0)
        return [ReducedRun(run.t[0] + t, one, run.rows[:1]) for run, one in zip(cycle(runs), drawn, strict=False)]


def _thinned(run: ReducedRun) -> ReducedRun:
    kept = spread_snapshots(len(run.t), _SNAPSHOTS)
    return ReducedRun(run.t[kept], run.mu, run.rows[kept])


def _early(run: ReducedRun) -> ReducedRun:
    count = max(2, int(_EARLY * len(run.t)))
    return ReducedRun(run.t[:count], run.mu, run.rows[:count])


def _work(field: ModalField) -> float:
    assert field.spec.step_knots
    terms = field.terms
    each_stage = (1 + terms.size + terms.nonlinear + terms.neurons) * terms.size + 30 * terms.neurons + 100
    return field.spec.step_knots[-1][1] * len(field.tableau.b) * each_stage
