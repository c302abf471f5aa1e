"""A problem after its discretisation in space: the system M du/dt + R(u, t) = 0, with its Dirichlet values."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from hpc_ldm.data.names import names_for
from hpc_ldm.data.signals import Signal
from hpc_ldm.data.trajectory import checked_inputs
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.fom.assembly import Assembly
from hpc_ldm.fom.boundary import UNCONSTRAINED, Constraints, DirichletNodes, FluxFacets
from hpc_ldm.fom.domain import Domain
from hpc_ldm.fom.failures import SimulationError
from hpc_ldm.fom.members import draws_inputs, has_condition
from hpc_ldm.fom.part import Part
from hpc_ldm.fom.problems import Problem
from hpc_ldm.fom.user_code import users_error

_Result = TypeVar("_Result")


def give_inputs(problem: Problem, t: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
    """Lets a problem draw its inputs (time, input), if it has any, and keeps them for its `inputs_at`."""
    if not draws_inputs(type(problem)):
        return None
    inputs = checked_inputs(problem.draw_inputs(t.copy(), rng), len(t), "The result of draw_inputs")
    if inputs is None:
        raise HpcLdmError("draw_inputs returns no inputs. Return an array (time, input).")
    names_for("inputs", problem.inputs or None, inputs.shape[1])
    problem._signal = Signal(t, inputs.copy())
    return problem._signal.values


class Discretisation:
    """What all parameters share of a problem on a part of its mesh."""

    def __init__(self, kind: type[Problem], domain: Domain, part: Part) -> None:
        self.kind = kind
        self.part = part
        self.assembly = Assembly(part.elements, len(kind.fields))
        self.volume = part.field_sizes(self.assembly.masses)[0]  # This is the largest node's share of the domain.
        self.dirichlet = DirichletNodes(domain, part, len(kind.fields)) if has_condition(kind, "dirichlet") else None
        self.facets = FluxFacets(domain, part, self.assembly) if has_condition(kind, "flux") else None


class System:
    """The system for one value of the parameters. Only it calls the user's code, whose errors fail the simulation."""

    def __init__(self, discretisation: Discretisation, mu: np.ndarray, name: str) -> None:
        self.part = discretisation.part
        self.assembly = discretisation.assembly
        self.volume = discretisation.volume
        self._dirichlet = discretisation.dirichlet
        self._facets = discretisation.facets
        self.misses_boundary = bool(self._dirichlet)  # `dirichlet` has given nothing but NaN so far.
        self._last_product = (np.empty(0), np.empty(0))
        self._mu = mu
        self._name = name
        self.problem = self._guarded(lambda: discretisation.kind(self.part.elements, mu.copy()))

    def draw_inputs(self, t: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
        return self._guarded(lambda: give_inputs(self.problem, t, rng))

    def initial(self) -> np.ndarray:
        points = self.part.elements.points
        shape = (self.assembly.fields, points.shape[1])
        return self._guarded(lambda: np.reshape(self.problem.initial(points), shape).T.ravel().astype(float))

    def constraints(self, t: float) -> Constraints:
        if not (nodes := self._dirichlet):
            return UNCONSTRAINED
        constraints = self._guarded(lambda: nodes.constraints(self.problem, t))
        self.misses_boundary = self.misses_boundary and not any(constraints.key)
        return constraints

    def mass_times(self, u: np.ndarray) -> np.ndarray:
        """Keeps the last product, because a step starts from the state that the one before has just checked."""
        if u is not self._last_product[0]:
            self._last_product = (u, self.assembly.mass @ u)
        return self._last_product[1]

    def residual(self, u: np.ndarray, t: float) -> np.ndarray:
        def assembled() -> np.ndarray:
            inner = self.assembly.vector(self.problem.residual(u.take(self.assembly.unknowns), t))
            return inner + self._facets.residual(self.problem, u, t) if self._facets else inner

        return self._guarded(assembled)

    def jacobian(self, u: np.ndarray, t: float) -> np.ndarray:
        """Returns the entries of the assembly's pattern."""

        def assembled() -> np.ndarray:
            inner = self.assembly.entries(self.problem.jacobian(u.take(self.assembly.unknowns), t))
            return inner + self._facets.jacobian(self.problem, u, t) if self._facets else inner

        return self._guarded(assembled)

    def _guarded(self, call: Callable[[], _Result]) -> _Result:
        def explained() -> _Result:
            try:
                return call()
            except (Exception, SystemExit) as error:
                doing = f"for the parameters {self._mu.tolist()}"
                raise SimulationError(users_error(self._name, doing, error)) from error

        return self.part.together(explained)
