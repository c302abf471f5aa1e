"""Clears up after a private Ray, even when its driver is killed. Ray's agents would live on."""

import shutil
import subprocess
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

import psutil


def descendants() -> set[int]:
    return {process.pid for process in psutil.Process().children(recursive=True)}


@contextmanager
def cleared_afterwards(folder: str, process_numbers: Iterable[int]) -> Iterator[None]:
    """The janitor acts when its input closes, which it does however this process ends."""
    command = [sys.executable, "-m", __name__, folder, *map(str, process_numbers)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True):
        yield


def _serve(folder: str, *process_numbers: str) -> None:
    processes = []  # psutil notices if a number is reused.
    for number in process_numbers:
        with suppress(psutil.NoSuchProcess):
            processes.append(psutil.Process(int(number)))
    sys.stdin.read()
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()
    psutil.wait_procs(processes, timeout=2)
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _serve(*sys.argv[1:])
