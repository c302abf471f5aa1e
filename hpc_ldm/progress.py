"""A bar on a terminal, plain lines in a log."""

import errno
import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO, cast

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_LINES = 15.0


class ForgivingStream:
    """A text stream that outlives its terminal. A failed write would end a run before it has saved its work."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> None:
        try:
            self._stream.write(text)
            self._stream.flush()
        except OSError as error:
            if error.errno == errno.EIO:  # What is left in the buffer would fail again at exit.
                with Path(os.devnull).open("w") as nowhere:
                    os.dup2(nowhere.fileno(), self._stream.fileno())

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextmanager
def progress(title: str, total: int, done: int = 0) -> Iterator[Callable[[int], None]]:
    """Yields a function that takes the amount of work just finished."""
    if sys.stderr.isatty() and log.isEnabledFor(logging.INFO):
        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        console = Console(file=cast(TextIO, ForgivingStream(sys.stderr)))
        with Progress(*columns, console=console, transient=True, refresh_per_second=2) as bar:
            task = bar.add_task(title, total=total, completed=done)
            yield lambda amount: bar.advance(task, amount)
        return

    last_line = time.monotonic()

    def advance(amount: int) -> None:
        nonlocal done, last_line
        done += amount
        if time.monotonic() - last_line >= _SECONDS_BETWEEN_LINES:
            log.info("%s: %d of %d", title, done, total)
            last_line = time.monotonic()

    yield advance
