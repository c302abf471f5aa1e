"""The MPI processes of one `generate`. A process that no launcher started does not import MPI."""

import logging
import math
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from hpc_ldm.errors import HpcLdmError
from hpc_ldm.fom.launcher import launched_size, load_mpi

log = logging.getLogger(__name__)

_Value = TypeVar("_Value")
_PAUSE = 0.002  # MPI's own wait spins, on a core that a busy rank may need. Ours sleeps for these seconds.


class Group:
    """The ranks that share each solve. Neighbours are grouped, because they tend to share a node."""

    def __init__(self, communicator: Any) -> None:
        self.communicator = communicator  # Solvers use this one.
        self.rank: int = communicator.rank
        self.size: int = communicator.size
        self._control = communicator.Dup()  # No message of a solver's can be mistaken for one on this.

    def gather(self, value: _Value, patience: float = math.inf) -> list[_Value] | None:
        """Returns every rank's value, or None if some have not arrived after `patience` seconds."""
        deadline = time.monotonic() + patience
        arrival = self._control.Ibarrier()
        while not arrival.Test():
            if time.monotonic() > deadline:
                return None
            time.sleep(_PAUSE)
        return self._control.allgather(value)

    def renew(self) -> None:
        """Replaces the solvers' communicator. The old one is never freed, or its unread messages could turn up."""
        self.communicator = self._control.Dup()


class Ranks:
    """This process's place among the MPI ranks. Without a communicator it is the only one."""

    def __init__(self, world: Any = None, sharing: int = 1) -> None:
        self._world = world
        self.rank: int = 0 if world is None else world.rank
        self.size: int = 1 if world is None else world.size
        self.sharing = sharing
        if sharing < 1 or self.size % sharing:
            raise HpcLdmError(
                f"--ranks-per-solve is {sharing}, but it must divide the {self.size} rank(s) that were started. "
                "Start a multiple of it with mpiexec or srun."
            )
        self.group = Group(world.Split(self.rank // sharing, self.rank)) if sharing > 1 else None
        self._stalled_groups: set[int] = set()

    def gather(self, value: _Value) -> list[_Value]:
        """Every rank's value, on every rank."""
        if self._world is None:
            return [value]
        arrival = self._world.Ibarrier()
        while not arrival.Test():
            self._idle()
        return self._world.allgather(value)

    def outlast_other_groups(self) -> None:
        """Waits, in a group that has stalled, until each other group has done its work or has stalled too.

        A synchronous send ends when it is received, and a rank receives only while it is idle.
        """
        self._stalled_groups.add(self.rank // self.sharing)
        notices = {rank: self._world.issend(self.rank, rank) for rank in range(self.size) if rank != self.rank}
        while {rank // self.sharing for rank, sent in notices.items() if not sent.Test()} - self._stalled_groups:
            self._idle()

    def _idle(self) -> None:
        while self._world.iprobe():
            self._stalled_groups.add(self._world.recv() // self.sharing)
        time.sleep(_PAUSE)


def mpi_library() -> str:
    from mpi4py import MPI

    name, release = MPI.get_vendor()
    return f"{name} {'.'.join(map(str, release))}"


@contextmanager
def mpi_ranks(sharing: int) -> Iterator[Ranks]:
    """Groups the ranks by `sharing`. An error on one rank ends them all, or the others would wait for ever."""
    expected = launched_size()
    if expected == 1:
        yield Ranks(sharing=sharing)
        return
    try:
        world = load_mpi(f"{expected} ranks need").COMM_WORLD
    except HpcLdmError as error:
        raise HpcLdmError(f"{error} Or use --workers without a launcher.") from error
    if world.size != expected:
        raise HpcLdmError(
            f"The launcher started {expected} processes, but MPI sees {world.size}: it belongs to another MPI "
            f"than mpi4py's, {mpi_library()}. Use that one's mpiexec, or srun with --mpi=pmi2 or --mpi=pmix."
        )
    ours = world.Dup()  # A user's own program may have messages on the world.
    ranks = Ranks(ours, sharing)
    try:
        yield ranks
    except BaseException as error:
        explained = isinstance(error, HpcLdmError | OSError)
        log.error("rank %d: %s", world.rank, error, exc_info=not explained)
        sys.stderr.flush()
        time.sleep(0.2)  # The launcher drops output that is still on its way.
        code = 2 if explained else 1
        world.Abort(code)
        os._exit(code)  # MPICH's Abort may return before the launcher ends this process.
    ours.Free()
