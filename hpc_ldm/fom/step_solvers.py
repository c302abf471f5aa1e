"""The two ways to solve a time step: with one linear solve, or by Newton's method."""

import math
from functools import reduce
from itertools import accumulate

import numpy as np

from hpc_ldm.config.schema import ProblemSettings
from hpc_ldm.fom.backend import Factors, NotConvergedError, Root, SolverBackend
from hpc_ldm.fom.failures import SimulationError
from hpc_ldm.fom.field_sizes import FieldSizes
from hpc_ldm.fom.implicit_step import ImplicitStep, ScaledStep, Units
from hpc_ldm.fom.system import System
from hpc_ldm.fom.user_code import warn_once

_GUESS_DEGREE = 5
_KEPT_FACTOR_BYTES = 512 * 2**20
_HUGE = 2.0**100  # At a state of this size, an affine residual's constant part is lost in rounding.
_ROUNDING = 1e-14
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
        start = units.scaled(step.constraints.imposed_on(guess))
        scaled = ScaledStep(step, units)
        try:
            x, is_rough = self._backend.newton(scaled, start, *self._limits)
        except NotConvergedError as error:
            if error.last is None or not _is_root_to_rounding(scaled, error.last):
                raise
            x, is_rough = Root(error.last, is_rough=True)
        return step.constraints.imposed_on(units.physical(self._polished(scaled, x) if is_rough else x))

    def _polished(self, scaled: ScaledStep, x: np.ndarray) -> np.ndarray:
        """Goes on by the size of the updates, until they are within the tolerance or rounding stops them shrinking."""
        tolerance, max_iterations = self._limits
        last = math.inf
        for _ in range(max_iterations):
            update = self._backend.factorise(scaled.jacobian(x)).solve(scaled.residual(x))
            size = scaled.step.system.part.field_sizes(update).max()
            if not size < last:
                break
            x = x - update
            last = size
            if size <= tolerance:
                break
        return x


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
        units = self._sizes.units
        u = step.constraints.imposed_on(last)
        update = self._factors(index, ScaledStep(step, units), u).solve(step.residual(u) * units.per_row)
        return step.constraints.imposed_on(u - units.physical(update))

    refine = solve

    def _factors(self, index: int, scaled: ScaledStep, u: np.ndarray) -> Factors:
        form = (scaled.units, scaled.step.weight, scaled.step.constraints.key)
        has_changed = not self._cycle and self._has_changed(scaled)
        if has_changed or form != self._kept_for:
            self._kept = {}
            self._kept_for = form
        phase = index % self._cycle if self._cycle else 0
        factors = self._kept.get(phase) or self._backend.factorise(scaled.jacobian(scaled.units.scaled(u)))
        has_room = not self._kept or (len(self._kept) + 1) * factors.size <= _KEPT_FACTOR_BYTES
        if has_room and index + self._cycle < self._steps:
            self._kept[phase] = factors
        return factors

    def _has_changed(self, scaled: ScaledStep) -> bool:
        """Compares the matrix with the last step's by its product with one random vector, which costs a residual."""
        before = self._response
        self._response = scaled.residual(_HUGE * self._direction)
        return self._system.part.anywhere(not np.array_equal(before, self._response))


def _is_root_to_rounding(scaled: ScaledStep, x: np.ndarray) -> bool:
    """Says whether the residual is down to the rounding errors of its stiffest terms, where a line search stalls."""
    system = scaled.step.system
    terms = system.assembly.matrix(np.abs(scaled.jacobian(x))) @ np.abs(x)
    residual, largest = (system.part.field_sizes(values).max() for values in (scaled.residual(x), terms))
    return bool(residual <= _ROUNDING * largest < math.inf)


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
                warn_once(
                    f"{type(step.system.problem).__name__} says `linear = True`, but its residual or flux is not "
                    "affine in u. Newton's method solves it."
                )
                return False
    except SimulationError:  # The user's code refuses such states. Newton's method does not ask for them.
        return False
    return True


def _random_direction(size: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(-1, 1, size)
