"""The Runge-Kutta kernel beside its peers: 32 hidden channels, Ralston's second-order scheme, one core."""

import os
from collections.abc import Callable, Iterator, Sequence
from unittest.mock import patch

import torch
from torch import Tensor

from benchmarks.machine import fma_peak
from benchmarks.timing import Bench, Timing, ms, one_core, require_agreement, table, times
from hpc_ldm.kernels import dispatch, native
from hpc_ldm.kernels.self_check import rollout_inputs
from hpc_ldm.model.tableau import TABLEAUX

GRIDS = {"1D": (16,), "2D": (4, 4)}
HIDDEN, ROWS = 32, TABLEAUX["ralston2"].rows
EAGER = "eager PyTorch loop"


def problem(grid: tuple[int, ...], batch: int, steps: int, device: str = "cpu") -> list[Tensor]:
    """Even steps that are exact in binary, which every peer can take."""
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
    return bench.race(dict(sorted(calls.items(), key=lambda item: item[0] in builds)), rounds=9)


def nominal_operations(grid: tuple[int, ...], steps: int) -> int:
    """Of the convolutions, taps on the padding included."""
    return 2 * steps * 2 * 16 * 3 ** len(grid) * (2 * HIDDEN * HIDDEN + 2 * HIDDEN)


def run(bench: Bench) -> Iterator[str]:
    steps, grids = bench.size(1000, 3), bench.size(GRIDS, {"2D": GRIDS["2D"]})
    tasks = {"rollout": (1, steps, False), "forward + backward": (bench.size(32, 2), bench.size(39, 3), True)}
    with one_core(), patch.dict(os.environ):
        peak = fma_peak()
        columns = {
            f"{task}, {name}": race_all(bench, problem(grid, batch, length), backward)
            for task, (batch, length, backward) in tasks.items()
            for name, grid in grids.items()
        }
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
    for name, grid in grids.items():
        timing, seconds_at_peak = columns[f"rollout, {name}"][builds[0]], nominal_operations(grid, steps) / peak
        shares.append(f"{seconds_at_peak / timing.median:.0%} ({seconds_at_peak / timing.best:.0%})")
    rows.append(
        [f"share of the {peak / 1e9:.0f} GFLOP/s FMA peak (in the best turn)", *shares, *[""] * len(grids), "60%"]
    )
    yield table(["hpc-ldm", *columns, "target"], rows)
