"""A `Problem` as `generate` runs it: checked and tried before any long solve."""

import logging
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hpc_ldm.config.schema import ProblemSettings
from hpc_ldm.data.names import names_for
from hpc_ldm.data.trajectory import LARGEST_TRAJECTORY, MOST_NODES, Trajectory
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.fom.domain import Domain, domain_of
from hpc_ldm.fom.members import draws_inputs, has_mesh
from hpc_ldm.fom.part import Part
from hpc_ldm.fom.problems import Problem
from hpc_ldm.fom.ranks import Group, Ranks
from hpc_ldm.fom.sampling import Seed
from hpc_ldm.fom.solver import Solver
from hpc_ldm.fom.stepping import step_times
from hpc_ldm.fom.system import Discretisation, give_inputs
from hpc_ldm.fom.user_code import users_code
from hpc_ldm.machine import require_memory

log = logging.getLogger(__name__)

_DRY_RUN_SIDE = 4
_DRY_RUN_CELLS = 20_000
_BYTES_AN_ENTRY = 80  # A solve takes about this much for each entry of each cell's matrix.


class Pde:
    """A simulator that runs a `Problem` through our own solvers."""

    def __init__(self, kind: type[Problem], settings: ProblemSettings) -> None:
        self._kind = kind
        self._settings = settings
        if not hasattr(kind, "parameters"):
            raise HpcLdmError(f"{settings.name} has no attribute 'parameters'. See the classes in examples/.")
        self._domain = domain_of(kind, settings)
        if not (settings.snapshots and settings.final_time):
            raise HpcLdmError(f"{settings.name} needs problem.steps and problem.final_time. Set them.")
        self.parameters = names_for("parameters", kind.parameters, len(kind.parameters))
        self.positive = kind.positive
        self.draws = draws_inputs(kind)
        self.geometry = self._domain.geometry
        self.fields(len(kind.fields))
        nodes = math.prod(self._domain.space)
        self.trajectory_bytes = 4 * settings.snapshots * nodes * len(kind.fields)
        if nodes > MOST_NODES or self.trajectory_bytes > LARGEST_TRAJECTORY:
            raise HpcLdmError(
                f"A trajectory would have {nodes:,} nodes and {self.trajectory_bytes / 2**30:.1f} GiB. "
                f"The limits are {MOST_NODES:,} and {LARGEST_TRAJECTORY >> 30} GiB: "
                f"lower {self._resolution} or problem.steps, or raise problem.save_every."
            )

    def fields(self, count: int) -> tuple[str, ...]:
        return names_for("fields", self._kind.fields, count)

    def inputs(self, count: int) -> tuple[str, ...]:
        return names_for("inputs", self._kind.inputs or None, count) if count else ()

    def dry_run(self, candidates: np.ndarray, ranks: Ranks) -> None:
        """Calls each method once, so that a slip is named. It is enough that one of the `candidates` for mu passes."""
        self._check_size(ranks.sharing)
        if has_mesh(self._kind) and self._settings.nodes:
            log.warning("problem.nodes does nothing, since %s has a mesh.", self._settings.name)
        errors = []
        for mu in candidates:
            try:
                return self._try(mu)
            except HpcLdmError as error:
                errors.append(error)
        raise errors[0]

    def solver(self, library: str, group: Group | None) -> Callable[[np.ndarray, Seed], Trajectory]:
        solver = Solver(self._kind, self._settings, library, group.communicator if group else None)
        return lambda mu, seed: solver.solve(mu, seed=seed)

    @property
    def _resolution(self) -> str:
        return "the mesh's size" if has_mesh(self._kind) else "problem.nodes"

    def _check_size(self, sharing: int) -> None:
        domain = self._domain
        if sharing > 1 and 2 * sharing > min(math.prod(domain.space), domain.cell_count + 1):
            raise HpcLdmError(f"--ranks-per-solve is {sharing}, too many for a mesh of {domain.space}. Lower it.")
        entries = domain.cell_count * ((domain.dimension + 1) * len(self._kind.fields)) ** 2
        remedy = f"Lower {self._resolution}, or raise --ranks-per-solve."
        require_memory(_BYTES_AN_ENTRY * entries / sharing, f"Solving on {domain.cell_count:,} cells", remedy)

    def _try(self, mu: np.ndarray) -> None:
        """A box is tried with few nodes. A large mesh is left to the solver, which names the same slips later."""
        domain = self._domain
        if not has_mesh(self._kind):
            domain = Domain(domain.geometry, (_DRY_RUN_SIDE,) * domain.dimension)
        elif domain.cell_count > _DRY_RUN_CELLS:
            return
        discretisation = Discretisation(self._kind, domain, Part(domain.elements))
        elements = domain.elements
        with users_code(self._settings.name, "on a first try"), np.errstate(all="ignore"):
            problem = self._kind(elements, mu)
            problem.linear = False  # type: ignore[misc]  # The solver checks that claim.
            give_inputs(problem, step_times(self._settings)[:: self._settings.save_every], np.random.default_rng(0))
            shape = (len(self._kind.fields), elements.points.shape[1])
            start = self._shaped("initial", problem.initial(elements.points), shape)
            u = start[:, elements.cells]
            self._shaped("residual", problem.residual(u, 0.0), u.shape)
            self._shaped("jacobian", problem.jacobian(u, 0.0), (*u.shape[:2], *u.shape))
            if discretisation.facets:
                discretisation.facets.residual(problem, start.T.ravel(), 0.0)
            if discretisation.dirichlet:
                discretisation.dirichlet.constraints(problem, 0.0)

    def _shaped(self, method: str, values: Any, shape: tuple[int, ...]) -> np.ndarray:
        if not isinstance(values, np.ndarray) or np.squeeze(values).shape != tuple(n for n in shape if n > 1):
            found = values.shape if isinstance(values, np.ndarray) else type(values).__name__
            raise HpcLdmError(f"{self._settings.name}: {method} gives {found}, where an array of {shape} is needed.")
        return values.reshape(shape).astype(float)
