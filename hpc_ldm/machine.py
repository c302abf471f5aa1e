"""The machine's memory and cores."""

import os
import resource
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from hpc_ldm.errors import HpcLdmError, TooLargeError
from hpc_ldm.slurm import memory_on_node

_USABLE_SHARE = 0.8
_LARGEST_KEPT_BLOCK = 2**25 - 2**16
_RANKS_ON_NODE = "LOCAL_WORLD_SIZE"  # torchrun sets this variable.
# Each version of control groups has a controller's name, a folder and a file for the limit.
_GROUP_LIMITS = {"": ("/sys/fs/cgroup", "memory.max"), "memory": ("/sys/fs/cgroup/memory", "memory.limit_in_bytes")}


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuses what cannot fit, before the system starts to swap or kill."""
    total = usable_memory()
    if size > _USABLE_SHARE * total:
        sharing = f", as one of {_ranks_on_node()} ranks on its node" if _ranks_on_node() > 1 else ""
        more = " Or ask Slurm for more with --mem." if memory_on_node() else ""
        raise TooLargeError(
            f"{what} would take {size / 2**30:.3g} GiB of memory, and the limit is {_USABLE_SHARE:.0%} of the "
            f"{total / 2**30:.3g} GiB that this process may use{sharing}. {remedy}{more}"
        )


@contextmanager
def within_memory(what: str, remedy: str) -> Iterator[None]:
    """Explains an allocation that fails although an estimate allowed it, as on a GPU."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, MemoryError) or "allocate memory" in str(error) or "out of memory" in str(error):
            raise HpcLdmError(f"{what} does not fit in memory. {remedy}") from error
        raise


def reuse_freed_memory() -> None:
    """Spares a loop the page faults of its large arrays. glibc keeps twice the largest block that it has seen freed."""
    bytes(_LARGEST_KEPT_BLOCK)  # Zeros that nothing reads cost no pages.


def usable_cores() -> list[int]:
    """Lists the cores that this process may use."""
    return sorted(os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1))


def core_count() -> int:
    return len(usable_cores())


def process_status(process: int | str) -> list[str] | None:
    """Reads the columns of /proc/PROCESS/stat from the state on, or returns None where there is no such file."""
    try:
        return Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return None


def usable_memory() -> int:
    """Returns this rank's share of the machine's bytes, or of a Slurm job's or a container's, within `ulimit -v`."""
    machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    share = min(machine, memory_on_node() or machine, *_group_limits()) // _ranks_on_node()
    own = resource.getrlimit(resource.RLIMIT_AS)[0]
    return share if own == resource.RLIM_INFINITY else min(share, own)


def share_memory_among(ranks: int) -> None:
    """Notes how many ranks run on this node, where torchrun has not started them."""
    os.environ[_RANKS_ON_NODE] = str(ranks)


def _ranks_on_node() -> int:
    text = os.environ.get(_RANKS_ON_NODE, "")
    return max(1, int(text)) if text.isdecimal() else 1


@cache
def _group_limits() -> list[int]:
    """Lists the memory limits of this process's control group, and of those above it."""
    limits = []
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, group = line.split(":", 2)
            if controller in _GROUP_LIMITS:
                root, name = _GROUP_LIMITS[controller]
                for level in (Path(group), *Path(group).parents):
                    with suppress(OSError, ValueError):
                        limits.append(int(Path(f"{root}{level}", name).read_text()))
    return limits
