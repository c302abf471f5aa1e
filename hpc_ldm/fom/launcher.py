"""What mpiexec or srun has put in this process's environment."""

import ctypes
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import takewhile
from pathlib import Path
from typing import Any

from hpc_ldm.errors import HpcLdmError
from hpc_ldm.machine import process_status

_MPI_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE")
_RANKS = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMI_ID", "PALS_RANKID", "SLURM_PROCID", "PMIX_RANK")
# Hydra's -pmi-port and Cray's PALS give a rank and no size. Slurm's size may then be that of an outer step.
_RANKS_WITHOUT_SIZE = ("PMI_ID", "PALS_RANKID")
_ON_NODE_SIZES = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE", "PALS_LOCAL_SIZE")
# An mpiexec sets one of these, and srun none.
_FROM_MPIEXEC = ("OMPI_COMM_WORLD_SIZE", *_ON_NODE_SIZES, *_RANKS_WITHOUT_SIZE)
# These connect a process to its launcher. Its rank's number stays, since users name scratch folders by it.
_CONNECTION = re.compile(
    r"PMI_(FD|PORT|ID|JOBID|SPAWNED)$|PMIX_(?!MCA_|INSTALL_)|HYDI_|PRTE_LAUNCHED$"
    r"|OMPI_(UNIVERSE_SIZE|APP_CTX_|MCA_(orte_|ess|pmix))"
)
# Our step holds the job's cores, so another step would wait for ever. With these, MPICH's and Open MPI's mpiexec stay
# on this node, and srun shares the cores.
_WITHIN_A_STEP = {
    "HYDRA_RMK": "user",
    "HYDRA_LAUNCHER": "fork",
    "HYDRA_BOOTSTRAP": "fork",
    **{f"{runtime}_MCA_{framework}": "^slurm" for runtime in ("OMPI", "PRTE") for framework in ("ras", "plm")},
    "SLURM_OVERLAP": "1",
}


def launched_rank() -> int:
    return _first_number(_RANKS) or 0


def launched_size() -> int:
    """Counts the processes that were started together. MPI is asked only if the launcher does not say."""
    if _has_inherited_a_step():
        return 1
    if size := _first_number(_MPI_SIZES):
        return size
    has_no_size = _first_number(_RANKS_WITHOUT_SIZE) is not None
    if not has_no_size and "SLURM_PROCID" in os.environ and (size := _first_number(["SLURM_STEP_NUM_TASKS"])):
        return size
    if not has_no_size and "PMIX_RANK" not in os.environ:
        return 1
    try:
        size = load_mpi("A launcher's ranks need").COMM_WORLD.size
    except HpcLdmError:
        size = 1
    return max(size, launched_rank() + 1)  # A rank that MPI does not know of is then refused.


def is_slurm_task() -> bool:
    """Tells whether srun has started this process itself, and not through an mpiexec."""
    return "SLURM_STEP_NUM_TASKS" in os.environ and _first_number(_FROM_MPIEXEC) is None


def is_on_one_node() -> bool:
    return _first_number(_ON_NODE_SIZES) == launched_size()


def leave_inherited_step() -> None:
    """Cuts a command off from a step that is not its own. Starting MPI would wait for that step's other tasks."""
    if _has_inherited_a_step():
        for name in [name for name in os.environ if _CONNECTION.match(name) or name in ("PMI_SIZE", "PMI_RANK")]:
            del os.environ[name]


def _has_inherited_a_step() -> bool:
    """Tells whether a step's variables are only inherited, so that its other tasks do not run this command.

    The shell of `srun --pty` has a terminal, and gives each command its own process group. A script that wraps a task
    does neither. A batch script has the variables of the step from which it was submitted.
    """
    if not is_slurm_task():
        return False
    number = os.environ.get("SLURM_TASK_PID", "unknown")
    with suppress(OSError):
        if b"/slurm_script\0" in Path(f"/proc/{number}/cmdline").read_bytes():
            return True
    if "SLURM_PTY_PORT" not in os.environ:
        return False
    task = process_status(number)
    return task is None or (task[4] != "0" and int(task[2]) != os.getpgrp())


def load_mpi(who_needs: str) -> Any:
    """Imports mpi4py's MPI, which starts it."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise HpcLdmError(
            f"{who_needs} mpi4py, which does not load ({error}). Install it (`make install` in a clone does)."
        ) from error
    return MPI


@contextmanager
def hidden_launcher() -> Iterator[None]:
    """Lets child processes start an MPI of their own. They would otherwise try to join ours as this rank, and fail."""
    added = _WITHIN_A_STEP if "SLURM_STEP_NUM_TASKS" in os.environ else {}
    hidden = {name: value for name, value in _c_environment().items() if _CONNECTION.match(name) or name in added}
    for name in hidden:
        os.environ.pop(name, None)
        os.unsetenv(name)
    os.environ.update(added)
    try:
        yield
    finally:
        for name in added:
            os.environ.pop(name, None)
        os.environ.update(hidden)


def _first_number(names: Sequence[str]) -> int | None:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), None)


def _c_environment() -> dict[str, str]:
    """Reads what a child inherits. Open MPI adds to it as it starts, which `os.environ` does not show."""
    entries: Any = ctypes.POINTER(ctypes.c_char_p).in_dll(ctypes.CDLL(None), "environ")
    return dict(os.fsdecode(entry).partition("=")[::2] for entry in takewhile(bool, entries))
