"""Makes a solve's ranks PETSc's whole world, so that a user's petsc4py code is right as it stands."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from typing import Any
from unittest.mock import patch


def started_petsc() -> Any:
    """Returns the module `petsc4py.PETSc` if someone has started it, and otherwise None."""
    petsc = sys.modules.get("petsc4py.PETSc")
    return petsc if petsc and petsc.Sys.isInitialized() else None


@contextmanager
def petsc_world(communicator: Any) -> Iterator[None]:
    """Sets `PETSc.COMM_WORLD` and the default communicator, whether PETSc has started already or starts inside."""
    with ExitStack() as stack:
        if petsc := started_petsc():
            own = petsc.Comm(communicator)
            stack.callback(petsc.Sys.setDefaultComm, petsc.Sys.getDefaultComm())
            stack.enter_context(patch.object(petsc, "COMM_WORLD", own))
            # A second `petsc4py.init` does nothing but set the default back.
            stack.enter_context(patch.object(petsc, "_initialize", lambda *_: None))
            petsc.Sys.setDefaultComm(own)
        elif find_spec("petsc4py"):
            _start_on(communicator, stack)
        yield


def _start_on(communicator: Any, stack: ExitStack) -> None:
    """Leaves the start to the user's code, which may pass options to it or never use PETSc.

    `petsc4py.init` and a plain import both load the extension through `ImportPETSc`, and then call its `_initialize`.
    """
    from mpi4py import MPI
    from petsc4py import lib

    # A solve on all ranks may keep objects on MPI's world. PETSc lets go of that at exit only if it is its own world
    # too. Otherwise MPI_Finalize fails, and the launcher may kill the ranks of a job that has succeeded.
    if communicator.size == MPI.COMM_WORLD.size:
        communicator = MPI.COMM_WORLD
    load = lib.ImportPETSc

    def load_with_world(*arguments: Any) -> Any:
        petsc = load(*arguments)
        initialize = petsc._initialize
        stack.enter_context(
            patch.object(petsc, "_initialize", lambda args=None, comm=None: initialize(args, comm or communicator))
        )
        return petsc

    stack.enter_context(patch.object(lib, "ImportPETSc", load_with_world))
