"""The Runge-Kutta kernel beside its peers: 32 hidden channels, Ralston's second-order scheme, one core."""

import os
from collections.abc import Callable, Iterator, Sequence
from unittest.mock import patch

import torch
from torch import Tensor

from benchmarks.machine import fma_peak
from benchmarks.page import table
from benchmarks.timing import Bench, Timing, ms, one_core, require_agreement, times
from hpc_ldm.kernels import dispatch, native
from hpc_ldm.kernels.self_check import rollout_inputs
from hpc_ldm.model.tableau import TABLEAUX

GRIDS = {"1D": (16,), "2D": (4, 4)}
HIDDEN = 32
ROWS = TABLEAUX["ralston2"].rows
EAGER = "eager PyTorch loop"


def problem(grid: tuple[int, ...], batch: int, steps: int, device: str = "cpu") -> list[Tensor]:
    """Makes inputs with even steps that are exact in binary, which every peer can take."""
    inputs = rollout_inputs(batch, grid, 1, HIDDEN, steps, 2)
    inputs[1] = torch.full_like(inputs[1], 2.0**-7)
    return [tensor.to(device) for tensor in inputs]


def caller(rollout: Callable[..., Tensor], inputs: Sequence[Tensor], backward: bool) -> Callable[[], list[Tensor]]:
    """Gives the path and, if asked, the gradients of half its squared norm in the start, modulation and weights."""
    dt = inputs[1]
    leaves = [tensor.detach().requires_grad_(backward) for tensor in (inputs[0], *inputs[2:])]

    def call() -> list[Tensor]:
        with torch.set_grad_enabled(backward):
            path = rollout(leaves[0], dt, leaves[1], leaves[2:], ROWS)
        results = [path.detach(), *(torch.autograd.grad(path, leaves, path.detach()) if backward else ())]
        if path.is_cuda:
            torch.cuda.synchronize()
        return results

    return call


def ours(instructions: str) -> Callable[..., Tensor]:
    def rollout(*arguments: object) -> Tensor:
        os.environ[native.OVERRIDE] = instructions
        return dispatch.rollout(*arguments, backend="cpu")

    return rollout


def race_all(bench: Bench, inputs: Sequence[Tensor], backward: bool) -> dict[str, Timing]:
    from benchmarks import jax_peers, torch_peers  # JAX must start on one core

    builds = {f"**hpc-ldm, {name}**": ours(name) for name in native.instruction_sets()}
    calls = {name: caller(rollout, inputs, backward) for name, rollout in (torch_peers.PEERS | builds).items()}
    results = {name: call() for name, call in calls.items()}
    for name, peer in jax_peers.PEERS.items():
        calls[name], results[name] = jax_peers.prepare(peer, inputs, backward)
    for name, found in results.items():
        require_agreement(name, found, results[EAGER])
    return bench.race(dict(sorted(calls.items(), key=lambda item: item[0] in builds)), rounds=7)


def nominal_operations(inputs: Sequence[Tensor]) -> int:
    """Counts the operations of a rollout's convolutions, taps on the padding included."""
    start, dt, _, *weights = inputs
    evaluations = dt.numel() * (len(ROWS) - 1)
    points = start[0, ..., 0].numel()
    return 2 * evaluations * points * sum(weight.numel() for weight in weights if weight.ndim > 1)


def tasks(bench: Bench, device: str = "cpu") -> dict[str, tuple[list[Tensor], bool]]:
    """Each one's inputs, and whether it has a backward pass."""
    rollout, window = bench.size(((1, 1000), (32, 39)), ((1, 2), (2, 2)))
    return {
        f"{task}, {name}": (problem(grid, *size, device), backward)
        for task, size, backward in (("rollout", rollout, False), ("forward + backward", window, True))
        for name, grid in bench.size(GRIDS, {"2D": GRIDS["2D"]}).items()
    }


def run(bench: Bench) -> Iterator[str]:
    problems = tasks(bench)
    with one_core(), patch.dict(os.environ):
        peak = fma_peak()
        columns = {task: race_all(bench, inputs, backward) for task, (inputs, backward) in problems.items()}
    names = list(next(iter(columns.values())))
    yield table(["ms", *columns], ([name, *(ms(column[name].median) for column in columns.values())] for name in names))

    builds = [name for name in names if "hpc-ldm" in name]
    peers = [name for name in names if name not in builds]

    def ratios(build: str, rivals: Sequence[str]) -> list[str]:
        return [
            times(min(column[name].median for name in rivals) / column[build].median) for column in columns.values()
        ]

    rows = [["over the eager loop", *ratios(builds[0], [EAGER]), "50x; 5x"]]
    rows.append(["over the fastest peer", *ratios(builds[0], peers), "3x; 4x"])
    rows += [
        ["AVX2 build over the fastest peer", *ratios(build, peers), "1x; 1x"] for build in builds if "avx2" in build
    ]
    shares = []
    for task, (inputs, backward) in problems.items():
        timing = columns[task][builds[0]]
        at_peak = nominal_operations(inputs) / peak
        shares.append("" if backward else f"{at_peak / timing.median:.0%} ({at_peak / timing.best:.0%})")
    rows.append([f"share of the {peak / 1e9:.0f} GFLOP/s FMA peak (in the best turn)", *shares, "60%"])
    yield table(["hpc-ldm", *columns, "target"], rows)
