"""A whole training step of the presets: drawing the batch, both passes and the optimiser."""

from collections.abc import Iterator

import numpy as np
import torch

from benchmarks.cases import NAMES, Case, case_of
from benchmarks.page import table
from benchmarks.timing import Bench, ms, threads, times
from hpc_ldm.training.distributed import DistributedContext
from hpc_ldm.training.optimizer import REFRESH_STEPS
from hpc_ldm.training.trainer import Trainer

BACKENDS = ("reference", "cpu")


def trainer_of(case: Case, backend: str) -> Trainer:
    return Trainer(case.model(backend), case.training_set, case.config.train, DistributedContext(torch.device("cpu")))


def step_seconds(bench: Bench, case: Case) -> list[float]:
    """Times each back end's step over a whole cycle of the optimiser, on the same batches."""
    count = bench.size(REFRESH_STEPS, 1)
    trainers = {backend: trainer_of(case, backend) for backend in BACKENDS}
    calls = {name: lambda one=one: [one.step(i) for i in range(count)] for name, one in trainers.items()}
    return [timing.median / count for timing in bench.race(calls, rounds=2).values()]


def loss_difference(bench: Bench, case: Case) -> float:
    """The largest relative difference between the back ends' losses, each training by itself."""
    steps = bench.size(30, 1)
    trainers = [trainer_of(case, backend) for backend in BACKENDS]
    expected, found = np.array([[one.step(index)["loss"] for index in range(steps)] for one in trainers])
    return np.abs(found / expected - 1).max()


def run(bench: Bench) -> Iterator[str]:
    rows = []
    for preset, name in NAMES.items():
        case = case_of(bench, preset)
        difference = f"{loss_difference(bench, case):.0e}"
        with threads(1):
            slow, fast = step_seconds(bench, case)
        rows.append([name, ms(slow), ms(fast), times(slow / fast), "5x", difference])
    yield table(["ms a step", "reference", "fused", "ratio", "target", "losses of 30 steps differ by"], rows)
