"""The real commands, as processes of one thread each."""

import os
import shlex
import shutil
import statistics
import subprocess
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from benchmarks.timing import Bench, Key

_BIN = str(Path(sys.executable).parent)


def mpiexec(ranks: int) -> list[object]:
    return [shutil.which("mpiexec", path=os.pathsep.join([_BIN, os.environ["PATH"]])), "-n", ranks]


def torchrun(ranks: int) -> list[object]:
    options = ["--standalone", "--local-addr=127.0.0.1", f"--nproc-per-node={ranks}"]
    return [sys.executable, "-m", "torch.distributed.run", *options]


def flags(settings: Sequence[str]) -> list[str]:
    return [f"--set={setting}" for setting in settings]


def output_of(*command: object) -> str:
    """Runs a command, and returns its output and its log."""
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, env=environment)
    if result.returncode:
        raise SystemExit(f"{shlex.join(result.args)} exited with {result.returncode}.\n{result.stdout}{result.stderr}")
    return result.stdout + result.stderr


def medians(bench: Bench, jobs: Mapping[Key, Callable[[], float]], rounds: int = 3) -> dict[Key, float]:
    """Runs the jobs in turns, and takes the median of what each measures of itself."""
    turns = [{name: job() for name, job in jobs.items()} for _ in range(bench.size(rounds, 1))]
    return {name: statistics.median(turn[name] for turn in turns) for name in jobs}
