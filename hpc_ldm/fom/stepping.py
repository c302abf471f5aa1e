"""Time stepping by a linear multistep scheme, over either solver library."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hpc_ldm.config.schema import ProblemSettings, TimeScheme
from hpc_ldm.fom.backend import NotConvergedError, SolverBackend
from hpc_ldm.fom.field_sizes import FieldSizes
from hpc_ldm.fom.implicit_step import ImplicitStep
from hpc_ldm.fom.step_solvers import LinearSteps, NewtonSteps, is_affine
from hpc_ldm.fom.system import System


@dataclass(frozen=True)
class Scheme:
    """M u + dt implicit R(u) = M (past . earlier states) - dt explicit R(last state). The last state comes first."""

    past: tuple[float, ...]
    implicit: float
    explicit: float = 0.0


# A scheme starts with backward Euler until it has enough states. One such step keeps the second order.
SCHEMES: dict[TimeScheme, Scheme] = {
    "backward-euler": Scheme(past=(1.0,), implicit=1.0),
    "bdf2": Scheme(past=(4 / 3, -1 / 3), implicit=2 / 3),
    "crank-nicolson": Scheme(past=(1.0,), implicit=0.5, explicit=0.5),
}


def step_times(settings: ProblemSettings) -> np.ndarray:
    assert settings.steps and settings.final_time
    return np.linspace(0, settings.final_time, settings.steps + 1)


def stepped_states(
    system: System, backend: SolverBackend, settings: ProblemSettings
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yields the initial state and the one after each step, each with its fields' largest magnitudes."""
    assert settings.steps and settings.final_time
    t = step_times(settings)
    dt = settings.final_time / settings.steps
    chosen = SCHEMES[settings.scheme]
    initial = system.initial()
    yield initial, finite_sizes(initial, system)
    sizes = FieldSizes(system, initial, settings.tolerance)
    states = [initial]
    solver: LinearSteps | NewtonSteps
    for index in range(settings.steps):
        scheme = chosen if len(states) == len(chosen.past) else SCHEMES["backward-euler"]
        known = system.mass_times(np.dot(scheme.past, states) if len(states) > 1 else states[0])
        if scheme.explicit:
            known = known - scheme.explicit * dt * system.residual(states[0], t[index])
        step = ImplicitStep(system, known, scheme.implicit * dt, t[index + 1], system.constraints(t[index + 1]))
        if not sizes.are_settled:
            sizes.anticipate(step, states[0])
        if index == 0:
            is_linear = system.problem.linear and is_affine(step, sizes.units)
            system.problem.linear = is_linear  # type: ignore[misc]
            solver = (LinearSteps if is_linear else NewtonSteps)(system, backend, sizes, settings)
        state = solver.solve(index, step, states[0])
        found = finite_sizes(state, system)
        # In units that were far off, a small field beside a large one is solved only roughly.
        if sizes.follow(step, state, found) and system.assembly.fields > 1:
            state = solver.refine(index, step, state)
            found = finite_sizes(state, system)
        states = [state, *states[: len(chosen.past) - 1]]
        yield state, found


def finite_sizes(state: np.ndarray, system: System) -> np.ndarray:
    sizes = system.part.field_sizes(state)
    if not math.isfinite(sum(sizes.tolist())):
        raise NotConvergedError("the solution is not finite")
    return sizes
