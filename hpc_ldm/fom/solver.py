"""The full-order model: from a problem and its parameters to a trajectory."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from hpc_ldm.config.schema import ProblemSettings
from hpc_ldm.data.trajectory import Trajectory
from hpc_ldm.fom.backend import NotConvergedError, SolverBackend
from hpc_ldm.fom.domain import domain_of
from hpc_ldm.fom.failures import SimulationError
from hpc_ldm.fom.libraries import backend_of
from hpc_ldm.fom.part import Part
from hpc_ldm.fom.problems import Problem
from hpc_ldm.fom.sampling import Seed
from hpc_ldm.fom.scipy_backend import KrylovBackend
from hpc_ldm.fom.stepping import step_times, stepped_states
from hpc_ldm.fom.system import Discretisation, System
from hpc_ldm.fom.user_code import warn_once

_REMEDY = "Raise problem.steps and problem.save_every alike, problem.max_iterations or problem.tolerance."
_MOST_FACTORISED_IN_3D = 10_000  # Beyond so many unknowns, the fill makes LU slower than an iterative solver.


class Solver:
    """A problem on its mesh, with a solver library."""

    def __init__(self, problem: type[Problem], settings: ProblemSettings, library: str, group: Any = None) -> None:
        """The ranks of the MPI communicator `group` share the mesh, and the first of them gets the solution."""
        direct = backend_of(library)
        self._settings = settings
        self._domain = domain_of(problem, settings)
        if group and group.size > 1:
            from hpc_ldm.fom.petsc_patch import Patch

            part: Part = Patch(self._domain.elements, group)
        else:
            part = Part(self._domain.elements)
        self.discretisation = Discretisation(problem, self._domain, part)
        assembly = self.discretisation.assembly
        self._new_backend: Callable[[], SolverBackend] = partial(direct, assembly)
        if group or (self._domain.dimension == 3 and assembly.size > _MOST_FACTORISED_IN_3D):
            if library == "scipy":
                self._new_backend = partial(KrylovBackend, assembly, settings.tolerance)
            else:
                from hpc_ldm.fom.petsc_multigrid import MultigridBackend

                self._new_backend = partial(MultigridBackend, assembly, part, settings.tolerance)

    def solve(self, mu: np.ndarray, dtype: type[np.floating] = np.float32, seed: Seed = 0) -> Trajectory:
        """Solves in float64 and stores as `dtype`. Of a group's ranks, all but the first get no snapshots.

        A problem that has inputs draws them from the `seed`.
        """
        part = self.discretisation.part
        every = self._settings.save_every
        t = step_times(self._settings)
        system = System(self.discretisation, mu, self._settings.name)
        inputs = system.draw_inputs(t[::every], np.random.default_rng(seed))
        # The back end is new, so that no solve depends on the one before.
        states = stepped_states(system, self._new_backend(), self._settings)
        u = np.empty((len(t[::every]), system.assembly.size), dtype)
        least, most = (float(limit) for limit in (np.finfo(dtype).tiny, np.finfo(dtype).max))
        largest = 0.0
        with np.errstate(all="ignore"):
            for index in range(len(t)):
                try:
                    state, sizes = next(states)
                except NotConvergedError as error:
                    raise SimulationError(
                        f"The solver did not converge for {self._named(mu)} at step {index} (t = {t[index]:g}): "
                        f"{error}. {_REMEDY if index else 'Mend the initial state.'}"
                    ) from error
                largest = max(largest, *sizes.tolist())
                if largest > most:
                    break
                if index % every == 0:
                    u[index // every] = state
        if largest and not least <= largest <= most:
            raise SimulationError(
                f"The solution for {self._named(mu)} is of the size {largest:.3g} by t = {t[index]:g}, which "
                f"{np.dtype(dtype)} cannot hold. Use other units, unless it has blown up."
            )
        if system.misses_boundary:
            name = self.discretisation.kind.__name__
            warn_once(f"{name}.dirichlet fixed no node. To find a side despite rounding, compare with np.isclose.")
        whole = part.whole(u.reshape(len(u), len(part.nodes), self.discretisation.assembly.fields))
        snapshots = u[:0] if whole is None else self._domain.snapshots(whole)
        return Trajectory(t=t[::every], mu=mu, u=snapshots, inputs=inputs)

    def _named(self, mu: np.ndarray) -> str:
        names = self.discretisation.kind.parameters
        return ", ".join(f"{name} = {value:g}" for name, value in zip(names, mu, strict=True))
