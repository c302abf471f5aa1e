"""Requests to end early, which a loop honours where nothing is lost: a signal, a stop file, or a dead launcher."""

import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NoReturn

# A job script asks by making this file, since torchrun passes on neither USR1 nor its workers' exit codes.
STOP_FILE = "HPC_LDM_STOP_FILE"
_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2, signal.SIGHUP)
_SECONDS_BETWEEN_LOOKS = 0.5


class Stop:
    """A flag that a loop polls, to learn that it should save its work and end."""

    def __init__(self, watches_file: bool) -> None:
        self._file = Path(os.environ[STOP_FILE]) if os.environ.get(STOP_FILE) else None
        self._watches_file = watches_file
        self._last_look = -_SECONDS_BETWEEN_LOOKS
        self._launcher = os.getppid() if "TORCHELASTIC_RUN_ID" in os.environ else None
        self._signal: int | None = None
        self._requested = False

    def notice(self, number: int, _: object) -> None:
        if number == signal.SIGINT == self._signal:
            raise KeyboardInterrupt
        self._signal = number
        self._requested = True

    def requested(self) -> bool:
        if self._file and self._watches_file and time.monotonic() - self._last_look >= _SECONDS_BETWEEN_LOOKS:
            self._last_look = time.monotonic()
            self._requested |= self._file.exists()
        return self._requested or self._launcher not in (None, os.getppid())

    def leave(self) -> NoReturn:
        """Ends the process as the request calls for. Call it once the work is saved."""
        if self._file:
            if self._watches_file:
                self._file.write_text("stopped\n")
            raise SystemExit(0)
        raise KeyboardInterrupt if self._signal == signal.SIGINT else SystemExit(os.EX_TEMPFAIL)


@contextmanager
def stop_requests(leads: bool = True) -> Iterator[Stop]:
    """Only the leading rank looks at the file system. Only the main thread can catch signals."""
    stop = Stop(leads)
    caught = _SIGNALS if threading.current_thread() is threading.main_thread() else ()
    ignored = [signal.SIGHUP] if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN else []  # As under nohup.
    before = {number: signal.signal(number, stop.notice) for number in caught if number not in ignored}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
