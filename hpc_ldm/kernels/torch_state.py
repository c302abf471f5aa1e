"""PyTorch's process-wide settings, which a caller may have changed and a fork may have spoilt."""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import torch

from hpc_ldm.machine import process_status

_FORKED_WITHOUT_EXEC = 0x40  # Linux sets this flag, PF_FORKNOEXEC, on a process.


class _PrecisionSwitches:
    """TF32 and its kin. They are off from the first thread's entry to the last one's exit."""

    def __init__(self) -> None:
        backends: Any = torch.backends
        self._switches = (backends.cudnn.conv, backends.cuda.matmul, backends.mkldnn.conv, backends.mkldnn.matmul)
        self._before: list[str] = []
        self._users = 0
        self._lock = threading.Lock()
        # A child must not inherit the lock from a thread that it lacks.
        os.register_at_fork(
            before=self._lock.acquire, after_in_parent=self._lock.release, after_in_child=self._lock.release
        )

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._before = [switch.fp32_precision for switch in self._switches]
                self._set(["ieee"] * len(self._switches))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._set(self._before)

    def _set(self, precisions: list[str]) -> None:
        for switch, precision in zip(self._switches, precisions, strict=True):
            switch.fp32_precision = precision


_SWITCHES = _PrecisionSwitches()


@contextmanager
def true_float32() -> Iterator[None]:
    """Switches TF32 and autocast off. They are too coarse for errors of 1e-4, and NVIDIA's cards default to TF32."""
    with _SWITCHES, ExitStack() as stack:
        for device in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        yield


def single_thread_after_fork() -> None:
    """Leaves a forked process one thread. OpenMP would wait for ever for the parent's, which a fork does not copy."""
    if torch.get_num_threads() > 1 and _is_forked(os.getpid()):
        torch.set_num_threads(1)


_IMPORTING_PROCESS = os.getpid()


@cache
def _is_forked(process: int) -> bool:
    """The fork may also have come before this module was imported."""
    if process != _IMPORTING_PROCESS:
        return True
    status = process_status("self")
    return status is not None and bool(int(status[6]) & _FORKED_WITHOUT_EXEC)
