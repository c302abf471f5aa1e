"""Asks the system to fetch files that are read next, so that the disk works while the last ones are converted."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from threading import Thread

_MOST_BYTES = 2**30  # More might push the first out of the page cache before they are read.
_BYTES_A_REQUEST = 2**21  # Linux cuts a longer request short.


def read_ahead(files: Sequence[Path]) -> None:
    """Returns at once. The files go into the page cache, and not into this process's memory."""
    if files and hasattr(os, "posix_fadvise"):
        Thread(target=_request, args=(files,), daemon=True).start()


def _request(files: Sequence[Path]) -> None:
    left = _MOST_BYTES
    with suppress(OSError):  # The reader reports it.
        for path in files:
            with path.open("rb") as file:
                size = min(os.fstat(file.fileno()).st_size, left)
                for start in range(0, size, _BYTES_A_REQUEST):
                    os.posix_fadvise(file.fileno(), start, _BYTES_A_REQUEST, os.POSIX_FADV_WILLNEED)
            if not (left := left - size):
                return
