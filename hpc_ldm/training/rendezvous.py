"""How the processes that torchrun, srun or mpiexec has started find each other."""

import os
import socket
from dataclasses import dataclass
from datetime import timedelta

from torch import distributed

from hpc_ldm import slurm
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.fom.launcher import is_on_one_node, is_slurm_task, launched_rank, launched_size, load_mpi

_PATIENCE = timedelta(minutes=5)  # Importing torch from a busy file system can take minutes.
_REMEDY = (
    "Every task must run `train`. Set MASTER_ADDR and MASTER_PORT to a place that all of them reach, "
    "or WORLD_SIZE=1 for tasks that each train alone."
)


@dataclass(frozen=True)
class Rendezvous:
    """This process's rank, and the key-value store that it shares with the others."""

    store: distributed.Store
    rank: int
    size: int


def world_size() -> int:
    text = os.environ.get("WORLD_SIZE") or "1"
    if not text.isdecimal():
        raise HpcLdmError(f"The variable WORLD_SIZE is {text!r}, which is no number of ranks. Unset it.")
    return int(text)


def is_under_torchrun() -> bool:
    """Tells whether torchrun's variables describe several ranks. Training alone as one would waste the rest."""
    if world_size() <= 1:
        return False
    if missing := [name for name in ("RANK", "MASTER_ADDR", "MASTER_PORT") if not os.environ.get(name)]:
        raise HpcLdmError(
            f"The variable WORLD_SIZE is {world_size()}, but no launcher has set {', '.join(missing)}. "
            "Start the ranks with `torchrun -m hpc_ldm`, or unset WORLD_SIZE to train alone."
        )
    return True


def meet() -> Rendezvous | None:
    """Waits for the other ranks, or returns None for a lone process."""
    try:
        # Many job scripts export WORLD_SIZE for srun's tasks, and leave the rank to the program.
        is_task = not os.environ.get("WORLD_SIZE") or ("RANK" not in os.environ and world_size() == launched_size())
        if is_task:
            return _meet_tasks() if launched_size() > 1 else None
        if not is_under_torchrun():
            return None
        store, rank, size = next(distributed.rendezvous("env://"))
    except distributed.DistError as error:
        raise HpcLdmError(f"The ranks did not meet: {str(error).splitlines()[0]} {_REMEDY}") from error
    # torchrun keeps its store when it restarts the ranks.
    attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")
    return Rendezvous(distributed.PrefixStore(f"hpc-ldm-{attempt}", store), rank, size)


def _meet_tasks() -> Rendezvous:
    rank = launched_rank()
    size = launched_size()
    place = slurm.meeting_place() if is_slurm_task() else None
    port = os.environ.get("MASTER_PORT", "")
    if not place and not (os.environ.get("MASTER_ADDR") and port):
        try:
            return _meet_through_mpi(size)
        except HpcLdmError as error:
            if not is_on_one_node():
                raise HpcLdmError(f"{error} {_REMEDY}") from error
    host, usual_port = place or ("127.0.0.1", 20000 + os.getppid() % 10000)  # One node's tasks have one parent.
    if port and not (port.isdecimal() and 0 < int(port) < 2**16):
        raise HpcLdmError(f"The variable MASTER_PORT is {port!r}, which is no port. Unset it.")
    host = os.environ.get("MASTER_ADDR") or host
    return Rendezvous(distributed.TCPStore(host, int(port or usual_port), size, rank == 0, _PATIENCE), rank, size)


def _meet_through_mpi(size: int) -> Rendezvous:
    """The first rank opens the store on a free port, and MPI tells the others where."""
    world = load_mpi(f"{size} ranks on several nodes need").COMM_WORLD
    if world.size != size:
        raise HpcLdmError(f"The launcher started {size} processes, but it belongs to another MPI than mpi4py's.")
    hosts = world.allgather(socket.gethostname())
    host = hosts[0] if len(set(hosts)) > 1 else "127.0.0.1"
    if world.rank == 0:
        store = distributed.TCPStore(host, 0, size, True, _PATIENCE, wait_for_workers=False)
        world.bcast(store.port)
    else:
        store = distributed.TCPStore(host, world.bcast(None), size, False, _PATIENCE)
    return Rendezvous(store, world.rank, size)
