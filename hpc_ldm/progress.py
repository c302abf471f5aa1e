"""A bar on a terminal or in a notebook, and plain lines in a log."""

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
_SECONDS_BETWEEN_BARS = 0.5
_BAR_WIDTH = 30
_NOTEBOOK_KERNELS = ("ipykernel", "marimo", "pyodide_kernel")  # Each replaces the standard output with its own.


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


class _Notebook(logging.Handler):
    """A cell's output: the log's lines, and under them a bar that is drawn again in its place."""

    def __init__(self) -> None:
        super().__init__()
        self._bar = ""

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno > logging.INFO and logging.root.handlers:  # The user's own handlers lose no warning.
            logging.root.handle(record)
            return
        prefix = f"{record.levelname.lower()}: " if record.levelno > logging.INFO else ""
        self._write(f"{prefix}{self.format(record)}\n", self._bar)

    def draw(self, bar: str) -> None:
        self._write("", bar)

    def _write(self, lines: str, bar: str) -> None:
        erased = f"\r{' ' * len(self._bar)}\r" if self._bar else ""
        self._bar = bar
        print(erased + lines + bar, end="", flush=True)


@contextmanager
def shown_in_notebooks() -> Iterator[None]:
    """Shows the log and the progress in a notebook, unless the user has set the log's level or shows it already."""
    logger = logging.getLogger("hpc_ldm")
    in_notebook = type(sys.stdout).__module__.partition(".")[0] in _NOTEBOOK_KERNELS
    if not in_notebook or logger.level or logger.isEnabledFor(logging.INFO):
        yield
        return
    handler = _Notebook()
    propagates = logger.propagate
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        yield
    finally:
        handler.draw("")
        logger.removeHandler(handler)
        logger.setLevel(logging.NOTSET)
        logger.propagate = propagates


@contextmanager
def progress(title: str, total: int, done: int = 0) -> Iterator[Callable[[int], None]]:
    """Yields a function that takes the amount of work just finished."""
    notebook = next((one for one in logging.getLogger("hpc_ldm").handlers if isinstance(one, _Notebook)), None)
    if not notebook and sys.stderr.isatty() and log.isEnabledFor(logging.INFO):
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
        if time.monotonic() - last_line >= (_SECONDS_BETWEEN_BARS if notebook else _SECONDS_BETWEEN_LINES):
            show()
            last_line = time.monotonic()

    def show() -> None:
        if notebook:
            filled = "#" * (_BAR_WIDTH * done // max(1, total))
            notebook.draw(f"{title} [{filled:<{_BAR_WIDTH}}] {done} of {total}")
        else:
            log.info("%s: %d of %d", title, done, total)

    if notebook:
        show()
    yield advance
    if notebook:
        notebook.draw("")
