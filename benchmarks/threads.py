"""A training step of the presets on two threads beside one, on a quiet machine and with another program on one core."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial

from benchmarks.cases import NAMES, case_of
from benchmarks.page import table
from benchmarks.scaling import on_threads
from benchmarks.timing import Bench, ms, threads, times
from benchmarks.training import trainer_of
from hpc_ldm.training.optimizer import REFRESH_STEPS


@contextmanager
def busy_core() -> Iterator[None]:
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as rival:
        try:
            os.sched_setaffinity(rival.pid, {max(os.sched_getaffinity(0))})
            yield
        finally:
            rival.kill()


def run(bench: Bench) -> Iterator[str]:
    count = bench.size(REFRESH_STEPS, 1)
    rows = []
    for machine, rival, aim in (("quiet", nullcontext, "1.6x"), ("one core busy", busy_core, "0.83x")):
        for preset, name in list(NAMES.items())[: bench.size(2, 1)]:
            trainer = trainer_of(case_of(bench, preset), "cpu")
            calls = {n: partial(on_threads, n, lambda one=trainer: list(map(one.step, range(count)))) for n in (1, 2)}
            with threads(2), rival():
                one, two = (timing.median / count for timing in bench.race(calls, rounds=3).values())
            rows.append([f"{name}, {machine}", ms(one), ms(two), times(one / two), aim])
    yield table(["ms a step", "one thread", "two threads", "ratio", "aim"], rows)
