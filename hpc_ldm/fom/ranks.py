"""The MPI processes of one `generate`. A process that no launcher started does not import MPI."""

import logging
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from hpc_ldm.errors import HpcLdmError

log = logging.getLogger(__name__)

_Value = TypeVar("_Value")
_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")


class Ranks:
    """This process's place among the MPI ranks. Without a communicator it is the only one."""

    def __init__(self, communicator: Any = None) -> None:
        self._communicator = communicator
        self.rank: int = 0 if communicator is None else communicator.rank
        self.size: int = 1 if communicator is None else communicator.size

    def group(self, size: int) -> Any:
        """The communicator of this rank and its neighbours, which tend to share a node. None for a lone rank."""
        return self._communicator.Split(self.rank // size, self.rank) if size > 1 else None

    def gather(self, value: _Value) -> list[_Value]:
        """Every rank's value, on every rank."""
        if self._communicator is None:
            return [value]
        arrival = self._communicator.Ibarrier()
        while not arrival.Test():  # MPI's own wait spins, on a core that a busy rank may need
            time.sleep(0.002)
        return self._communicator.allgather(value)


def mpi_library() -> str:
    from mpi4py import MPI

    name, release = MPI.get_vendor()
    return f"{name} {'.'.join(map(str, release))}"


def launched_size() -> int:
    return next((int(os.environ[name]) for name in _SIZE_VARIABLES if name in os.environ), 1)


@contextmanager
def mpi_ranks() -> Iterator[Ranks]:
    """An error on one rank ends them all, or the others would wait for ever."""
    expected = launched_size()
    if expected == 1:
        yield Ranks()
        return
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise HpcLdmError(
            f"{expected} ranks need mpi4py, which does not load ({error}). "
            "Install it (`make install` in a clone does), or use --workers without a launcher."
        ) from error
    world = MPI.COMM_WORLD
    if world.size != expected:
        raise HpcLdmError(
            f"The launcher started {expected} processes, but MPI sees {world.size}: it belongs to another MPI "
            f"than mpi4py's, {mpi_library()}. Use that one's mpiexec, or srun with --mpi=pmi2 or --mpi=pmix."
        )
    try:
        yield Ranks(world)
    except BaseException as error:
        explained = isinstance(error, HpcLdmError | OSError)
        log.error("rank %d: %s", world.rank, error, exc_info=not explained)
        sys.stderr.flush()
        time.sleep(0.2)  # The launcher drops output that is still on its way.
        world.Abort(2 if explained else 1)
        raise
