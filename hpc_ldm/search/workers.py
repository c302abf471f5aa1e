"""A trial of several DDP workers. Each is a process of its own, so that ending the trial closes no process group.

NCCL can hang when a group is closed after a peer has gone, and Ray uses the trial's own process again.
"""

import os
import tempfile
from collections.abc import Callable, Generator
from contextlib import ExitStack, suppress
from multiprocessing import get_context, parent_process
from multiprocessing.connection import Connection, wait
from threading import Thread
from typing import Any, cast

from hpc_ldm.errors import HpcLdmError

Report = dict[str, Any]
# It takes its rank, the address at which the ranks meet, and a function that reports. Its last report has a status.
Work = Callable[[int, str, Callable[[Report], None]], None]
_SECONDS_TO_CLEAN_UP = 2


def reports_of(work: Work, count: int) -> Generator[Report, None, None]:
    """Yields the first worker's reports, and any other's failure. A worker waits until its report is taken."""
    spawner = get_context("spawn")
    with ExitStack() as stack:
        meeting = stack.enter_context(tempfile.TemporaryDirectory())  # No store listens on the network.
        ends = []
        for rank in range(count):
            ours, theirs = spawner.Pipe()
            process = spawner.Process(target=_serve, args=(work, rank, f"file://{meeting}/store", theirs), daemon=True)
            with theirs:
                process.start()
            stack.callback(_end, process, ours, _SECONDS_TO_CLEAN_UP if rank == 0 else 0)
            ends.append(ours)
        while True:
            end = cast(Connection, wait(ends)[0])
            try:
                report = end.recv()
            except (EOFError, OSError):
                raise HpcLdmError(f"Its worker {ends.index(end)} died, perhaps for lack of memory.") from None
            if end is ends[0] or report["status"] == "failed":
                yield report
                if "status" in report:
                    return
                end.send(None)


def _end(process: Any, end: Connection, patience: float) -> None:
    end.close()  # A worker that waits for an answer then releases its folder.
    process.join(patience)
    process.kill()
    process.join()


def _serve(work: Work, rank: int, meeting: str, end: Connection) -> None:
    """A worker lives on after its last report. Its peers would otherwise fail, and hide the cause."""

    def report(content: Report) -> None:
        try:
            end.send(content)
            end.recv()
        except (EOFError, OSError):
            raise _TrialEnded from None

    Thread(target=_follow_parent, daemon=True).start()
    with suppress(_TrialEnded):
        work(rank, meeting, report)
    os._exit(0)


class _TrialEnded(BaseException):
    """Nobody takes a worker's reports any more."""


def _follow_parent() -> None:
    cast(Any, parent_process()).join()
    os._exit(1)
