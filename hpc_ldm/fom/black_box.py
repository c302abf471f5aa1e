"""A user's own solver, as a function from the parameters to a trajectory."""

import hashlib
import inspect
import logging
import math
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

from hpc_ldm.data.geometry import Geometry, checked_cells
from hpc_ldm.data.names import names_for, numbered
from hpc_ldm.data.trajectory import Trajectory, checked, in_float32, input_count
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.fom.failures import SimulationError, StalledGroupError
from hpc_ldm.fom.launcher import hidden_launcher, load_mpi
from hpc_ldm.fom.petsc_world import petsc_world, started_petsc
from hpc_ldm.fom.ranks import Group, Ranks
from hpc_ldm.fom.sampling import Seed
from hpc_ldm.fom.user_code import file_and_name, users_error
from hpc_ldm.fom.world_usage import world_uses

log = logging.getLogger(__name__)

# A rank that has raised waits for its group for these seconds, and for twice the longest call so far.
_PATIENCE = 10.0


class BlackBox:
    """A function from the parameters to a trajectory. Its attributes may name them, the fields and the mesh."""

    positive: tuple[str, ...] = ()
    trajectory_bytes = 0  # It is unknown until the function has run.

    def __init__(self, function: Any, name: str, count: int) -> None:
        self._function = function
        self._name = name
        self._comm_argument = _argument(function, "comm")
        rng = _argument(function, "rng")
        self.draws = rng is not None and rng.default is rng.empty  # One with a default is the user's own business.
        self._longest_call = 0.0
        given = getattr(function, "parameters", numbered("mu", count))
        self.parameters = names_for("parameters", given, len(given))
        self.geometry = _geometry(function, name)

    def fields(self, count: int) -> tuple[str, ...]:
        return names_for("fields", getattr(self._function, "fields", None), count)

    def inputs(self, count: int) -> tuple[str, ...]:
        return names_for("inputs", getattr(self._function, "inputs", None), count) if count else ()

    def dry_run(self, candidates: np.ndarray, ranks: Ranks) -> None:
        """Does not call the function, because one call may take hours."""
        if self._comm_argument and self._comm_argument.default is inspect.Parameter.empty and not find_spec("mpi4py"):
            load_mpi(f"{self._name} takes `comm`, and so needs")
        if ranks.size > ranks.sharing:
            self._check_world_usage()

    def solver(self, library: str, group: Group | None) -> Callable[[np.ndarray, Seed], Trajectory | None]:
        """Only the first rank of a group gets the trajectory."""
        return partial(self._solve_together, group) if group else self._solve_alone

    def _solve_alone(self, mu: np.ndarray, seed: Seed) -> Trajectory:
        has_comm = self._comm_argument and find_spec("mpi4py")
        communicator = load_mpi(f"{self._name} needs").COMM_SELF if has_comm else None
        return self._checked(self._call(mu, seed, communicator), mu)

    def _solve_together(self, group: Group, mu: np.ndarray, seed: Seed) -> Trajectory | None:
        """A failure on any rank is raised on all."""
        result = None
        cause = None
        try:
            result = self._call(mu, seed, group.communicator)
        except SimulationError as error:
            cause = str(error)
        digest = None if self._comm_argument else _digest(result)
        outcomes = group.gather(
            (cause, digest, started_petsc() is not None), _PATIENCE + 2 * self._longest_call if cause else math.inf
        )
        if outcomes is None:
            raise StalledGroupError(cause)
        causes, digests, have_petsc = zip(*outcomes, strict=True)
        if len(set(causes)) > 1:  # The ranks left at different places, so messages may be on their way.
            group.renew()
        if any(causes):
            raise SimulationError(next(filter(None, causes)))
        if all(have_petsc):  # petsc4py frees the objects of several ranks only when all of them ask for it.
            started_petsc().garbage_cleanup(group.communicator)
        if group.rank > 0:
            return None
        if len(set(digests) - {None}) > 1:
            raise HpcLdmError(
                f"{self._name} returns other snapshots on each rank of a solve, so they may be pieces of one. Gather "
                "them on rank 0 and return None on the others, or leave out --ranks-per-solve."
            )
        return self._checked(result, mu)

    def _call(self, mu: np.ndarray, seed: Seed, communicator: Any) -> Any:
        function = partial(self._function, mu.copy())
        if self.draws:
            function = partial(function, rng=np.random.default_rng(seed))
        if self._comm_argument and communicator:
            is_positional = self._comm_argument.kind is inspect.Parameter.POSITIONAL_ONLY
            function = partial(function, communicator) if is_positional else partial(function, comm=communicator)
        started = time.monotonic()
        with ExitStack() as stack:
            stack.enter_context(hidden_launcher())
            if communicator:
                stack.enter_context(petsc_world(communicator))
            try:
                return function()
            except (Exception, SystemExit) as error:
                raise SimulationError(users_error(self._name, f"for the parameters {mu.tolist()}", error)) from error
            finally:
                self._longest_call = max(self._longest_call, time.monotonic() - started)

    def _checked(self, result: Any, mu: np.ndarray) -> Trajectory:
        name = f"The result of {self._name} for {mu.tolist()}"
        try:
            one = checked(result, name)
            if (coords := self.geometry.coords) is not None and one.u.shape[1:-1] != (len(coords),):
                raise HpcLdmError(f"{name} has shape {one.u.shape}; its coords need (time, {len(coords)}, field).")
            u = in_float32(one.u, name)
        except HpcLdmError as error:
            raise SimulationError(str(error)) from error
        self.fields(u.shape[-1])
        self.inputs(input_count(one))
        return Trajectory(t=one.t, mu=mu, u=u, inputs=one.inputs)

    def _check_world_usage(self) -> None:
        """Refuses a solve on all ranks while they hold different parameters. It only warns whoever takes `comm`."""
        if places := world_uses(file_and_name(self._name)[0]):
            message = (
                f"{places[0]}, uses MPI.COMM_WORLD, whose ranks solve for different parameters at the same time. "
                "Give the function a second argument, `comm`, and use that in its place. Or give each solve every "
                "rank with --ranks-per-solve, or use --workers without a launcher."
            )
            if not self._comm_argument:
                raise HpcLdmError(message)
            log.warning("%s, uses MPI.COMM_WORLD. A solve on it mixes parameters: use `comm` for that.", places[0])


def _argument(function: Any, name: str) -> inspect.Parameter | None:
    with suppress(TypeError, ValueError):  # A compiled function may have no signature.
        return inspect.signature(function).parameters.get(name)
    return None


def _geometry(function: Any, name: str) -> Geometry:
    """Reads the function's mesh. A lone number called `cells` is the user's own business."""
    coords = getattr(function, "coords", None)
    cells = getattr(function, "cells", None)
    if coords is None:
        if np.iterable(cells):
            raise HpcLdmError(f"{name} has cells but no coords. Give the nodes' positions (node, dimension) too.")
        return Geometry()
    coords = Geometry.of_nodes(coords, f"{name}: coords").coords
    assert coords is not None
    return Geometry(coords, checked_cells(cells, len(coords), f"{name}: cells") if np.iterable(cells) else None)


def _digest(result: Any) -> str | None:
    """Hashes a result's snapshots. It is None for anything that a rank without the solution might return."""
    with suppress(HpcLdmError):
        u = checked(result, "").u
        if u[1:].any():
            return hashlib.sha256(np.ascontiguousarray(u).data).hexdigest()
    return None
