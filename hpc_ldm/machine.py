"""The machine's memory and cores."""

import os

from hpc_ldm.errors import HpcLdmError

_USABLE_SHARE = 0.8


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuses what cannot fit, before the system starts to swap or kill."""
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if size > _USABLE_SHARE * total:
        raise HpcLdmError(
            f"{what} would take {size / 2**30:.3g} GiB, and the limit is {_USABLE_SHARE:.0%} of this machine's "
            f"{total / 2**30:.3g} GiB. {remedy}"
        )


def core_count() -> int:
    """Counts the cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
