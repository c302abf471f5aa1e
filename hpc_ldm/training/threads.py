"""Keeps OpenMP's threads from spinning while other programs want their cores.

A thread that waits spins for milliseconds. If it shares its core, the system then takes it off just as it gets work,
and a step takes twice as long as on one thread. OMP_WAIT_POLICY would help, but is read only as torch is imported, and
costs a tenth on a quiet machine. libgomp hardly spins while it has more threads than cores, so an idle team does the
same for as long as it is wanted.
"""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from hpc_ldm.kernels import cpu, native
from hpc_ldm.machine import core_count

_WATCHED_SECONDS = 0.25
_QUIET_SECONDS = 10.0  # After so long, the threads spin again to see whether the cores are free.
_LEAST_SHARE = 0.8  # Spinning threads that get less than this share of their cores' time have rivals.


class SpinWatch:
    """Watches how much processor time the steps get. It changes how threads wait, and so no result."""

    def __init__(self) -> None:
        self._offered = 0.0  # These are the seconds of all threads since the last verdict, and those that they got.
        self._used = 0.0
        self._keeper: threading.Thread | None = None

    @property
    def is_quiet(self) -> bool:
        return self._keeper is not None and self._keeper.is_alive()

    @contextmanager
    def step(self) -> Iterator[None]:
        started = time.monotonic()
        used = time.process_time()
        yield
        threads = torch.get_num_threads()
        if threads == 1 or self.is_quiet:
            return
        self._offered += threads * (time.monotonic() - started)
        self._used += time.process_time() - used
        if self._offered > threads * _WATCHED_SECONDS:
            if self._used < _LEAST_SHARE * self._offered and not cpu.unloadable():
                self._keeper = threading.Thread(target=_keep_a_team, args=[core_count() - threads + 2], daemon=True)
                self._keeper.start()
            self._offered = 0.0
            self._used = 0.0


def _keep_a_team(size: int) -> None:
    native.build("portable").start_team(size)
    time.sleep(_QUIET_SECONDS)
