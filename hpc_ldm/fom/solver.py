"""Backward Euler, over either solver library."""

import math
from collections.abc import Callable, Iterator
from functools import reduce
from itertools import accumulate
from typing import Any

import numpy as np

from hpc_ldm.config.schema import ProblemSettings
from hpc_ldm.data.trajectory import Trajectory
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.fom.assembly import Assembly, BackwardEulerStep
from hpc_ldm.fom.backend import Factors, NotConvergedError, SolverBackend
from hpc_ldm.fom.elements import Elements
from hpc_ldm.fom.failures import SimulationError
from hpc_ldm.fom.libraries import backend_of
from hpc_ldm.fom.problems import Problem

_GUESS_DEGREE = 5
_KEPT_FACTOR_BYTES = 512 * 2**20


class Solver:
    """The full-order model: a problem on its mesh, stepped in time by backward Euler."""

    def __init__(self, problem: type[Problem], settings: ProblemSettings, library: str, group: Any = None) -> None:
        """The ranks of the MPI communicator `group` share the mesh, and the first of them gets the solution."""
        assert settings.nodes and settings.steps and settings.final_time
        self._kind = problem
        self._settings = settings
        self._space = (settings.nodes,) * len(problem.bounds)
        self._new_backend: Callable[[Assembly], SolverBackend] = backend_of(library)
        self._patch = None
        if group:
            from hpc_ldm.fom.petsc_patch import Patch

            self._patch = Patch(group, self._space, len(problem.fields), settings.tolerance)
            self._new_backend = self._patch.backend
        self._elements = Elements.uniform(problem.bounds, settings.nodes, self._patch.nodes if self._patch else ())
        self._assembly = Assembly(self._elements, len(problem.fields))
        self._t = np.linspace(0, settings.final_time, settings.steps + 1)
        self._dt = settings.final_time / settings.steps

    def solve(self, mu: np.ndarray, dtype: type[np.floating] = np.float32) -> Trajectory:
        """Solves in float64 and stores as `dtype`."""
        kind = self._kind
        t = self._t
        problem = kind(self._elements, mu)
        backend = self._new_backend(self._assembly)  # It is new, so that no solve depends on the one before.
        u = np.empty((len(t), self._assembly.size), dtype)
        initial = problem.initial(self._elements.points).T.ravel()
        u[0] = initial
        states = (self._linear_steps if kind.linear else self._newton_steps)(problem, backend, initial)
        for index in range(1, len(t)):
            try:
                with np.errstate(over="ignore", invalid="ignore"):
                    state = next(states)
                    u[index] = state
                if not np.isfinite(u[index]).all():
                    raise NotConvergedError("the solution is not finite")
            except NotConvergedError as error:
                values = ", ".join(f"{name} = {value:g}" for name, value in zip(kind.parameters, mu, strict=True))
                raise SimulationError(
                    f"The solver did not converge for {values} at step {index} (t = {t[index]:g}): {error}. "
                    "Raise problem.steps, problem.max_iterations or problem.tolerance."
                ) from error
        if not (self._patch or u[-1].any() or u.any()) and state.any():
            raise HpcLdmError(
                f"The solution is of the size {np.abs(state).max():.3g}, which float32 cannot hold. Use other units."
            )
        return Trajectory(t=t, mu=mu, u=self._patch.whole(u) if self._patch else u.reshape(len(t), *self._space, -1))

    def _newton_steps(self, problem: Problem, backend: SolverBackend, state: np.ndarray) -> Iterator[np.ndarray]:
        limits = self._settings.tolerance, self._settings.max_iterations
        differences = [state]  # The sum of these backward differences extrapolates the next state.
        for t in self._t[1:]:
            step = BackwardEulerStep(problem, self._assembly, state, t, self._dt)
            try:
                state = backend.newton(step, reduce(np.add, differences), *limits)
            except NotConvergedError:
                state = backend.newton(step, state, *limits)
            differences = list(accumulate(differences[:_GUESS_DEGREE], np.subtract, initial=state))
            yield state

    def _linear_steps(self, problem: Problem, backend: SolverBackend, state: np.ndarray) -> Iterator[np.ndarray]:
        cycle = self._steps_per_period(problem)
        kept: dict[int, Factors] = {}
        for index, t in enumerate(self._t[1:]):
            step = BackwardEulerStep(problem, self._assembly, state, t, self._dt)
            factors = kept.get(index % cycle) or backend.factorise(step.jacobian(state))
            comes_again = index < min(cycle, len(self._t) - 1 - cycle)
            if comes_again and (len(kept) + 1) * factors.size <= _KEPT_FACTOR_BYTES:
                kept[index] = factors
            state = state - factors.solve(step.residual(state))
            yield state

    def _steps_per_period(self, problem: Problem) -> int:
        """The whole run, unless the period is a whole number of steps."""
        steps = (problem.period or 0) / self._dt
        return round(steps) if steps and math.isclose(steps, round(steps), rel_tol=1e-12) else len(self._t) - 1
