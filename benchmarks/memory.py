"""A process's resident memory, as Linux reports it."""

import re
from pathlib import Path

# This runs a command and prints its status. getrusage would count the memory of the process that started it.
MEASURED_COMMAND = "import hpc_ldm.cli.app as app; app.main(); print(open('/proc/self/status').read())"


def peaks_in(output: str) -> list[int]:
    """Reads the bytes of each peak that a process has printed."""
    return _sizes("VmHWM", output)


def reset_peak() -> int:
    """Returns the bytes that this process holds, from which its peak starts again."""
    Path("/proc/self/clear_refs").write_text("5")
    return _own("VmRSS")


def own_peak() -> int:
    return max(_own("VmHWM"), _own("VmRSS"))


def _own(name: str) -> int:
    return _sizes(name, Path("/proc/self/status").read_text())[0]


def _sizes(name: str, status: str) -> list[int]:
    return [1024 * int(size) for size in re.findall(rf"{name}:\s*(\d+)", status)]
