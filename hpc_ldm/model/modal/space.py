"""The values that the search for a modal model may try. A stated setting has only its own."""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np

from hpc_ldm.config.schema import MOST_SEARCHED_MODES, ParameterScale, Regression, TimeInput
from hpc_ldm.model.modal.candidates import Candidate
from hpc_ldm.model.modal.conversion import THETAS
from hpc_ldm.model.modal.judge import Judge
from hpc_ldm.model.modal.terms import input_term_count
from hpc_ldm.model.search import SearchTask

# These say how the terms depend on the parameters. A wrong guess there hides what any other setting would gain.
DEPENDENCE = ("parameter_degree", "scales", "left_out")
# These say how the inputs drive the terms, and the same holds of them.
DRIVE = ("input_degrees", "input_slopes", "smooth_inputs", "bilinear")
# A descent settles the first settings before it tries the second, which cost more.
SIZES = ("ridge", "nonlinear_ridge", "damping", "modes", "intervals", "corrections", "fineness")
TERMS = (*DRIVE, *DEPENDENCE, "degree", "nonlinear_parameter_degree", "span", "rule", "closure", "neurons")
_MODES = (1, 2, 3, 4, 6, 8, 10, 12, 14, 16, 20, 24, 28, 32, 40, 48, 64, 80, MOST_SEARCHED_MODES)
_RIDGES = tuple(float(f"1e{power}") for power in range(-20, 3))
_FIRST_RIDGES = (1e-13, 1e-9, 1e-5)
_UNEQUAL_RIDGES = ((1e-12, 1e-10), (1e-9, 1e-7), (1e-6, 1e-4))  # Each pair is a linear and a nonlinear ridge.
_DAMPINGS = (0.03, 0.3, 1.0, 3.0)
_INPUT_DEGREES = (1, 2, 3, 5, 7, 9, 11, 13, 17, 21, 25, 31)
_MOST_INPUT_TERMS = 200
_WIDE_MODES = 24
# Each family of first guesses has at most so many modes, a degree and neurons.
_FAMILIES = ((32, 1, 0), (16, 2, 0), (8, 3, 0), (8, 1, 128))
_DAMPING_EXPONENT = 1.5  # The ridge times the damping to this power says how firm a fit is.
_FEWEST_FOR_A_CLOSURE = 5
_SETTINGS = {"scales": "parameter_scales"} | dict.fromkeys(Regression.model_fields, "regression")


class Space:
    """The options of each setting on one dataset."""

    def __init__(self, task: SearchTask, judge: Judge) -> None:
        self._task = task
        self._judge = judge
        given = judge.spec.settings
        assert given.modes and given.degree and given.neurons is not None and given.regression and given.time_input
        self._found = tuple(given.parameter_scales or ())
        self._plain = Candidate(
            given.modes, given.degree, given.neurons, given.regression, given.time_input, self._found
        )
        runs = judge.reduction.runs
        self._distinct = len(np.unique(np.stack([run.mu for run in runs]), axis=0))
        self._varied = [p.name for p in judge.spec.parameters if p.high > p.low]
        self._inputs = len(judge.spec.inputs)
        self._gaps = max(len(run.t) for run in runs) - 1
        gaps = np.concatenate([np.diff(run.t) for run in runs])
        takes_euler = np.ptp(gaps) < 1e-2 * gaps.mean() and not given.second_order
        self._rules = ["polynomial", "trapezoid", *(THETAS if takes_euler else ())]
        self._first_rules = ["polynomial", *(THETAS if takes_euler else ["trapezoid"])]
        # Without runs of its own, validation cannot tell a closure from a good model.
        self._closures = [0, len(runs)] if task.has_own_runs and self._distinct >= _FEWEST_FOR_A_CLOSURE else [0]
        rank = judge.reduction.rank
        self.modes = [*(count for count in _MODES if count < rank), rank] if self._is_open("modes") else [given.modes]

    def first_guesses(self) -> Iterator[list[Candidate]]:
        """Yields families of candidates, the likeliest first. A descent would not easily get from one to another."""
        fine = self._enough_modes(1e-4)
        coarse = self._enough_modes(1e-2)
        first = self._with(self._plain, scales=self.options("scales", self._plain)[0])
        varies = min(1, self.options("parameter_degree", first)[-1])
        for time_input in self._time_inputs():
            base = self._with(
                first.changed(time_input=time_input), parameter_degree=varies, intervals=min(16, self._gaps)
            )
            for most_modes, degree, neurons in _FAMILIES:
                terms = self._with(base, degree=degree, neurons=neurons)
                rules = self._first_rules if degree < 3 and not neurons else self._first_rules[:1]
                counts = dict.fromkeys(min(count, most_modes) for count in (fine, coarse))
                others = dict.fromkeys((0, varies) if degree == 3 or neurons else (0,))
                yield [
                    self._with(terms, modes=modes, nonlinear_parameter_degree=other, **_regression(rule, ridge))
                    for rule, modes, other, ridge in product(rules, counts, others, _FIRST_RIDGES)
                ]
            # Quadratic terms on many modes need light damping, and a heavier ridge than the linear ones.
            wide = self._with(base, modes=min(self._enough_modes(1e-5), _WIDE_MODES), degree=2, damping=_DAMPINGS[0])
            yield [self._with(wide, ridge=ridge, nonlinear_ridge=heavier) for ridge, heavier in _UNEQUAL_RIDGES]
            if self._closures[-1]:
                own = self._with(base, closure=self._closures[-1], modes=min(fine, _FAMILIES[0][0]), ridge=1e-7)
                guesses = [
                    self._with(own, degree=degree, modes=min(own.modes, most)) for most, degree, _ in _FAMILIES[:2]
                ]
                if intervals := self.options("intervals", own):
                    # With a heavy ridge and a fine spline, the model follows the process's own trajectories.
                    fine_spline = self._with(own, intervals=intervals[-1], rule="trapezoid", corrections=2)
                    guesses.append(self._with(fine_spline, parameter_degree=0, ridge=1e2))
                yield guesses

    def driven_like(self, candidate: Candidate, other: Candidate) -> Candidate:
        """Gives a candidate the terms for the inputs that another has."""
        return self._with(candidate, **{key: other.value(key) for key in DRIVE})

    def options(self, key: str, candidate: Candidate) -> Sequence[Any]:
        """Lists a setting's values in order. One that does nothing to this candidate has none."""
        if not self._is_open(key):
            return [candidate.value(key)]
        is_nonlinear = candidate.degree > 1 or candidate.neurons > 0 or candidate.regression.bilinear
        is_forced = candidate.time_input != "none" and not candidate.regression.closure
        left_out = candidate.regression.left_out
        used = len(self._varied) - len(left_out)
        degrees = [n for n in range(4) if math.comb(used + n, n) <= self._distinct and (used or not n)]
        has_polynomials = candidate.regression.parameter_degree or candidate.regression.nonlinear_parameter_degree
        # One parameter is left out or taken back. A degree of 0 leaves them all out.
        toggled = [tuple(sorted({*left_out} ^ {name})) for name in self._varied if has_polynomials]
        options: dict[str, Sequence[Any]] = {
            "ridge": _RIDGES,
            "nonlinear_ridge": _RIDGES if is_nonlinear or is_forced or candidate.regression.input_degrees else (),
            "modes": self.modes,
            "parameter_degree": degrees,
            "nonlinear_parameter_degree": degrees[:2] if is_nonlinear else (),
            "scales": self._scales(),
            "left_out": [names for names in toggled if len(names) < len(self._varied)],
            "input_degrees": self._input_degrees(candidate.regression.input_degrees),
            "input_slopes": (False, True) if self._inputs and not self._judge.spec.settings.second_order else (),
            "smooth_inputs": (False, True) if self._inputs and candidate.regression.rule == "polynomial" else (),
            "bilinear": (False, True) if self._inputs else (),
            "intervals": () if candidate.time_input == "none" else self._intervals(candidate.time_input),
            "corrections": (0, 2, 6, 16)[: 2 if candidate.regression.corrections == 0 else None],
            "fineness": (1, 2, 4, 8, 16, 32),
            "degree": (1, 2, 3),
            "damping": _DAMPINGS,
            "span": [span for span in (1, 2, 4, 8, 16, 32) if 8 * span <= self._gaps or span == 1],
            "rule": self._rules,
            "closure": self._closures,
            "neurons": (0, 32, 128),
        }
        return options[key]

    def moves(self, candidate: Candidate, key: str, value: Any) -> list[Candidate]:
        """Returns the candidates that try a value. New nonlinear terms are tried with several ridges."""
        moved = candidate.changed(**{key: value})
        if key in ("degree", "neurons", "bilinear") and value > candidate.value(key):
            return [self._with(moved, nonlinear_ridge=ridge) for ridge in _FIRST_RIDGES]
        if key == "smooth_inputs" and value:  # The ridges that held the inputs' error down may then go.
            return [moved, *(moved.changed(ridge=ridge, nonlinear_ridge=heavier) for ridge, heavier in _UNEQUAL_RIDGES)]
        if key == "damping":  # Less damping under a heavier ridge is about as firm, so the two must move together.
            decades = round(_DAMPING_EXPONENT * math.log10(candidate.regression.damping / value))
            place = np.clip(_RIDGES.index(candidate.regression.ridge) + decades, 0, len(_RIDGES) - 1)
            return [moved, moved.changed(ridge=_RIDGES[place])]
        return [moved]

    def _enough_modes(self, error: float) -> int:
        reachable = max(error, 1.5 * self._judge.projection_error(self.modes[-1]))
        return next(count for count in self.modes if self._judge.projection_error(count) <= reachable)

    def _is_open(self, key: str) -> bool:
        return self._task.is_open("train.substeps" if key == "fineness" else f"model.{_SETTINGS.get(key, key)}")

    def _with(self, candidate: Candidate, **values: Any) -> Candidate:
        return candidate.changed(**{key: value for key, value in values.items() if self._is_open(key)})

    def _scales(self) -> list[tuple[ParameterScale, ...]]:
        """Equations are mostly affine in their parameters as given, whatever suits their solutions."""
        parameters = self._judge.spec.parameters
        found = tuple(scale if scale in ("sqrt", "log") else "linear" for scale in self._found)
        logarithmic = tuple("log" if 0 < 1.5 * p.low < p.high else "linear" for p in parameters)
        return list(dict.fromkeys([("linear",) * len(parameters), found, logarithmic]))  # type: ignore[list-item]

    def _input_degrees(self, present: tuple[int, ...]) -> list[tuple[int, ...]]:
        """Linear inputs try any degree, since low ones may gain nothing. After that, one input's changes a little."""
        if not self._inputs:
            return []
        degrees = present or (1,) * self._inputs
        options = [(), *((n,) * self._inputs for n in _INPUT_DEGREES[:3] if not present)]
        for index, degree in enumerate(degrees):
            place = _INPUT_DEGREES.index(degree)
            others = [1, *_INPUT_DEGREES[max(0, place - 2) : place + 3]] if present else _INPUT_DEGREES[1::2]
            options += [(*degrees[:index], other, *degrees[index + 1 :]) for other in others]
        return [one for one in dict.fromkeys(options) if input_term_count(one) <= _MOST_INPUT_TERMS]

    def _intervals(self, time_input: TimeInput) -> list[int]:
        gaps = self._gaps
        period = self._judge.spec.settings.period or self._task.statistics.period
        if time_input == "periodic" and period:
            gaps = min(gaps, round(period / np.median(np.diff(self._judge.reduction.runs[0].t))))
        return [*(count for count in (4, 8, 16, 32, 64, 128) if count < gaps), int(np.clip(gaps, 1, 256))]

    def _time_inputs(self) -> list[TimeInput]:
        found = self._plain.time_input
        if not self._task.is_open("model.time_input") or (self._inputs and not self._task.statistics.has_varied_inputs):
            return [found]
        return list(dict.fromkeys([found, "none", *(["transient"] if self._closures[-1] else [])]))  # type: ignore[list-item]


def _regression(rule: str, ridge: float) -> dict[str, Any]:
    """A backward step is stable at any damping, and a forward one is not."""
    return {"rule": rule, "ridge": ridge, "nonlinear_ridge": ridge, "damping": 3.0 if rule == "backward_euler" else 1.0}
