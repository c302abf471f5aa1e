"""An error on one rank ends them all.

Under NCCL a rank waits ten minutes for a peer that has gone, and closing the group waits for the peers too. So a rank
that fails prints its error, leaves word in the store, and exits without closing anything. The others watch the store.
"""

import logging
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NoReturn

from torch import distributed

from hpc_ldm.errors import HpcLdmError
from hpc_ldm.training.placement import node_name
from hpc_ldm.training.rendezvous import Rendezvous

log = logging.getLogger(__name__)

_FAILURE = "failure"  # The first failure's exit code and message are under this key.
_ENDED = "ended"
_SECONDS_BETWEEN_LOOKS = 0.5
_SECONDS_TO_CLEAN_UP = 1.5  # An error that every rank raises lets each release what it holds.
_SECONDS_TO_FINISH = 60


@contextmanager
def ending_together(rendezvous: Rendezvous) -> Iterator[None]:
    """Ends this process if any rank fails inside. It is for a command, since no caller gets to see the error."""
    store: Any = rendezvous.store
    over = threading.Event()
    watcher = threading.Thread(target=_watch, args=(store.clone(), over), daemon=True)
    watcher.start()
    patience: float = _SECONDS_TO_FINISH
    try:
        yield
    except KeyboardInterrupt:
        patience = _SECONDS_TO_CLEAN_UP
        raise
    except Exception as error:
        over.set()
        _fail(rendezvous, error)
    finally:
        over.set()
        watcher.join()
        _await_others(rendezvous, patience if rendezvous.rank == 0 else 0)  # The store may live in the first rank.


def _watch(store: distributed.Store, over: threading.Event) -> None:
    try:
        while not store.check([_FAILURE]):
            if over.wait(_SECONDS_BETWEEN_LOOKS):
                return
        code = int(store.get(_FAILURE)[:1])
        if not over.wait(_SECONDS_TO_CLEAN_UP):
            store.add(_ENDED, 1)
            _exit(code)
    except distributed.DistError:
        if not over.wait(_SECONDS_TO_CLEAN_UP):
            log.error("The first rank is gone, so this one on %s ends too.", node_name())
            _exit(1)


def _fail(rendezvous: Rendezvous, error: Exception) -> NoReturn:
    """What only follows from another rank's failure is not printed."""
    is_explained = isinstance(error, HpcLdmError | OSError)
    own = f"{2 if is_explained else 1}{error!a}"
    first = own
    is_first = True
    with suppress(distributed.DistError):
        is_first = rendezvous.store.add("failures", 1) == 1
        if is_first:
            rendezvous.store.set(_FAILURE, own)
        first = rendezvous.store.get(_FAILURE).decode()
    if is_first or (is_explained and own != first):
        log.error("%s (rank %d, on %s)", error, rendezvous.rank, node_name(), exc_info=None if is_explained else error)
    _await_others(rendezvous, 2 * _SECONDS_TO_CLEAN_UP)
    _exit(int(first[:1]))


def _await_others(rendezvous: Rendezvous, seconds: float) -> None:
    deadline = time.monotonic() + seconds
    with suppress(distributed.DistError):
        ended = rendezvous.store.add(_ENDED, 1)
        while ended < rendezvous.size and time.monotonic() < deadline:
            time.sleep(0.02)
            ended = rendezvous.store.add(_ENDED, 0)
        if seconds and rendezvous.rank == 0:
            time.sleep(0.1)  # The others have a last look at the store.


def _exit(code: int) -> NoReturn:
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError):
            stream.flush()
    os._exit(code)
