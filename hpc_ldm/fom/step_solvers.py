"""The two ways to solve a time step: with one linear solve, or by Newton's method."""

import logging
import math
from functools import cache, reduce
from itertools import accumulate

import numpy as np

from hpc_ldm.config.schema import ProblemSettings
from hpc_ldm.fom.backend import Factors, NotConvergedError, SolverBackend
from hpc_ldm.fom.failures import SimulationError
from hpc_ldm.fom.field_sizes import FieldSizes
from hpc_ldm.fom.implicit_step import ImplicitStep, ScaledStep, Units
from hpc_ldm.fom.system import System

log = logging.getLogger(__name__)

_GUESS_DEGREE = 5
_KEPT_FACTOR_BYTES = 512 * 2**20
_HUGE = 2.0**100  # At a state of this size, an affine residual's constant part is lost in rounding.
_AFFINE = 1e-9  # A residual counts as affine if its second difference is below this share of its size.


class NewtonSteps:
    """Newton's method, from an extrapolation of the last states or else from the last state."""

    def __init__(self, system: System, backend: SolverBackend, sizes: FieldSizes, settings: ProblemSettings) -> None:
        self._backend = backend
        self._sizes = sizes
        self._limits = (settings.tolerance, settings.max_iterations)
        self._differences: list[np.ndarray] = []  # The sum of these backward differences extrapolates the next state.

    def solve(self, index: int, step: ImplicitStep, last: np.ndarray) -> np.ndarray:
        self._differences = list(accumulate(self._differences[:_GUESS_DEGREE], np.subtract, initial=last))
        try:
            return self.refine(index, step, reduce(np.add, self._differences))
        except (NotConvergedError, SimulationError):  # The user's code may refuse a guess that overshoots.
            self._sizes.anticipate(step, last, may_jump=True)
            return self.refine(index, step, last)

    def refine(self, index: int, step: ImplicitStep, guess: np.ndarray) -> np.ndarray:
        units = self._sizes.units
        start = step.constraints.imposed_on(guess) / units.unknowns
        x = self._backend.newton(ScaledStep(step, units), start, *self._limits)
        return step.constraints.imposed_on(x * units.unknowns)


class LinearSteps:
    """One linear solve for each step. Factors are reused while the matrix stays the same, or after its period."""

    def __init__(self, system: System, backend: SolverBackend, sizes: FieldSizes, settings: ProblemSettings) -> None:
        assert settings.steps and settings.final_time
        self._system = system
        self._backend = backend
        self._sizes = sizes
        self._steps = settings.steps
        cycle = (system.problem.period or 0) * settings.steps / settings.final_time
        self._cycle = round(cycle) if math.isclose(cycle, round(cycle), rel_tol=1e-12) else 0
        self._kept: dict[int, Factors] = {}
        self._kept_for: object = None
        self._direction = _random_direction(system.assembly.size)
        self._response = np.empty(0)

    def solve(self, index: int, step: ImplicitStep, last: np.ndarray) -> np.ndarray:
        scaled = ScaledStep(step, self._sizes.units)
        x = step.constraints.imposed_on(last) / scaled.units.unknowns
        x = x - self._factors(index, scaled, x).solve(scaled.residual(x))
        return step.constraints.imposed_on(x * scaled.units.unknowns)

    refine = solve

    def _factors(self, index: int, scaled: ScaledStep, x: np.ndarray) -> Factors:
        form = (scaled.units, scaled.step.weight, scaled.step.constraints.key)
        has_changed = not self._cycle and self._has_changed(scaled)
        if has_changed or form != self._kept_for:
            self._kept = {}
            self._kept_for = form
        phase = index % self._cycle if self._cycle else 0
        factors = self._kept.get(phase) or self._backend.factorise(scaled.jacobian(x))
        has_room = not self._kept or (len(self._kept) + 1) * factors.size <= _KEPT_FACTOR_BYTES
        if has_room and index + self._cycle < self._steps:
            self._kept[phase] = factors
        return factors

    def _has_changed(self, scaled: ScaledStep) -> bool:
        """Compares the matrix with the last step's by its product with one random vector, which costs a residual."""
        before = self._response
        self._response = scaled.residual(_HUGE * self._direction)
        return self._system.part.anywhere(not np.array_equal(before, self._response))


def is_affine(step: ImplicitStep, units: Units) -> bool:
    """Checks a problem that calls itself linear, at the fields' own sizes and at those that `LinearSteps` uses."""
    part = step.system.part
    scaled = ScaledStep(step, units)
    direction = _random_direction(step.system.assembly.size)
    try:
        at_zero = scaled.residual(0 * direction)
        for size in (1.0, _HUGE):
            once, twice = (scaled.residual(factor * size * direction) for factor in (1, 2))
            bend = part.field_sizes(twice - 2 * once + at_zero)
            if not (np.isfinite(bend) & (bend <= _AFFINE * part.field_sizes(np.abs(twice) + np.abs(at_zero)))).all():
                _warn_once(type(step.system.problem).__name__)
                return False
    except SimulationError:  # The user's code refuses such states. Newton's method does not ask for them.
        return False
    return True


@cache
def _warn_once(name: str) -> None:
    log.warning(
        "%s says `linear = True`, but its residual or flux is not affine in u. Newton's method solves it.", name
    )


def _random_direction(size: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(-1, 1, size)
