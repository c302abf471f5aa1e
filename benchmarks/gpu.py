"""The Triton kernel beside PyTorch's ODE libraries, where there is a GPU."""

from collections.abc import Iterator
from functools import partial

import torch

from benchmarks import torch_peers
from benchmarks.page import table
from benchmarks.rollout import EAGER, caller, tasks
from benchmarks.timing import Bench, ms, require_agreement
from hpc_ldm.kernels import dispatch
from hpc_ldm.kernels.torch_state import true_float32


def timings(bench: Bench, device: str) -> str:
    contenders = torch_peers.PEERS | {"**hpc-ldm, Triton**": partial(dispatch.rollout, backend="triton")}
    columns = {}
    with true_float32():
        for task, (inputs, backward) in tasks(bench, device).items():
            calls = {name: caller(rollout, inputs, backward) for name, rollout in contenders.items()}
            expected = calls[EAGER]()
            for name, call in calls.items():
                require_agreement(name, call(), expected)
            columns[task] = bench.race(calls, rounds=5)
    rows = ([name, *(ms(column[name].median) for column in columns.values())] for name in contenders)
    return table(["ms", *columns], rows)


def run(bench: Bench) -> Iterator[str]:
    yield timings(bench, "cuda") if torch.cuda.is_available() else "This machine has no GPU, so nothing was timed."
