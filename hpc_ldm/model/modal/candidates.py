"""One choice of a modal model's open settings, and its fit."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import torch

from hpc_ldm.config.schema import ParameterScale, Regression, TimeInput
from hpc_ldm.errors import TooLargeError
from hpc_ldm.model.conditions import Conditions, Inputs
from hpc_ldm.model.modal.least_squares import LeastSquares, unknowns
from hpc_ldm.model.modal.reduction import Reduction
from hpc_ldm.model.modal.rollouts import leading
from hpc_ldm.model.modal.terms import Terms
from hpc_ldm.model.modal.vector_field import ModalField
from hpc_ldm.model.search import SearchTask
from hpc_ldm.model.spec import ModelSpec

_MOST_UNKNOWNS = 1100
_MOST_SUBSTEPS = 1000
_FASTEST_SEEN = 24  # A rate that needs more steps in the shortest gap is an artefact.
_MOST_WORK_A_RUN = 3e8  # A rollout over the trained times takes at most so many multiplications.
_LINEARISED_RUNS = 8
# A step turns the fastest mode by at most the first, and is half as long as the stiffest would allow.
_LARGEST_ANGLE = 0.6
_LARGEST_RATE = 1.4
_WINDOW = 64  # The fit has settled single steps. What it leaves is a drift, which only long windows show.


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


class Fitter:
    """Fits candidates to some runs, and finds the steps that each needs."""

    def __init__(self, task: SearchTask, reduction: Reduction) -> None:
        self.reduction = reduction
        self.work = 0.0  # It counts multiplications, which unlike seconds are the same on every machine.
        self._task = task
        self._spec_with = cache(lambda *settings: task.spec_with(dict(settings)))
        self._latest: tuple[Candidate, LeastSquares] | None = None
        shortest_gap = min(np.diff(run.t).min() for run in self.reduction.runs)
        most = _FASTEST_SEEN * task.statistics.training_set.typical_step * task.stride / shortest_gap
        self._most_substeps = max(most, _FASTEST_SEEN * task.stride)

    def __call__(self, candidate: Candidate, settings: dict[str, Any]) -> ModalField | None:
        """Adds the substeps to the settings, if they are open. A fit that fails, or is too dear, gives None."""
        field = self._field(candidate.changed(corrections=0), settings)
        if unknowns(field) > _MOST_UNKNOWNS and self._task.is_open("model.modes"):
            return None
        with suppress(np.linalg.LinAlgError, TooLargeError), np.errstate(all="ignore"):
            least_squares = self._least_squares(candidate, field)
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
            if chooses_steps and rollout_work(field) > _MOST_WORK_A_RUN:
                return None
            field.load_state_dict(weights)
            if candidate.regression.corrections:
                least_squares.fit(field)
            self.work += candidate.regression.corrections * len(self.reduction.runs) * 8 * rollout_work(field)
            return field
        return None

    def settings(self, candidate: Candidate) -> dict[str, Any]:
        settings = {
            "model.modes": candidate.modes,
            "model.degree": candidate.degree,
            "model.neurons": candidate.neurons,
            "model.regression": candidate.regression.model_dump(mode="json"),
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

    def _least_squares(self, candidate: Candidate, field: ModalField) -> LeastSquares:
        terms = candidate.changed(ridge=1.0, nonlinear_ridge=1.0, damping=1.0, corrections=0, fineness=1)
        if not self._latest or self._latest[0] != terms:
            self._latest = (terms, LeastSquares(field, self.reduction))
            self.work += 1e4 * unknowns(field) ** 2
        return self._latest[1]

    def _substeps(self, field: ModalField) -> int:
        """Looks at the Jacobian's eigenvalues, in the first and the last states of some runs."""
        terms = field.terms
        extremes = 2 * len(field.spec.parameters) if len(terms.monomials) > 1 or terms.nonlinear else 0
        runs = self.reduction.runs[: _LINEARISED_RUNS if terms.inputs else extremes + 1]
        places = [(run, index) for run in runs[:_LINEARISED_RUNS] for index in ((0, -1) if terms.nonlinear else (0,))]
        z = np.zeros((len(places), 1, terms.size))
        z[:, 0, : terms.modes] = [leading(run.rows[index], self.reduction.rank, terms.modes) for run, index in places]
        conditions = Conditions.of([run for run, _ in places], "cpu")
        if conditions.inputs:  # They may be coefficients, so the two states get each one's largest and smallest value.
            values = conditions.inputs.values
            is_first = torch.tensor([[index == 0] for _, index in places])
            conditions = Conditions(conditions.mu, Inputs.steady(values.amax(1).where(is_first, values.amin(1))))
        nudged = torch.from_numpy(z + 1e-6 * np.eye(terms.size + 1, terms.size))
        slopes = field.vector_field(nudged, nudged.new_zeros(len(z)), conditions).numpy()
        step = self._task.statistics.training_set.typical_step / field.time_scale
        rates = step * np.linalg.eigvals((slopes[:, :-1] - slopes[:, -1:]) / 1e-6)
        lasting = np.abs(rates.imag) * np.exp(rates.real.clip(max=0))
        needed = max(np.abs(rates).max() / _LARGEST_RATE, lasting.max() / _LARGEST_ANGLE, 1)
        return self._task.stride * math.ceil(min(needed, 2 * _MOST_SUBSTEPS))


def rollout_work(field: ModalField) -> float:
    """Counts the multiplications of one rollout over the trained times."""
    assert field.spec.step_knots
    terms = field.terms
    each_stage = (1 + terms.size + terms.nonlinear + terms.neurons) * terms.size + 30 * terms.neurons + 100
    each_stage += field.input_features.count * (terms.size + 30) if field.input_features else 0
    return field.spec.step_knots[-1][1] * len(field.tableau.b) * each_stage
