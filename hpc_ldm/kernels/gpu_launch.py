"""The Triton programs as PyTorch operators, on tensors that are padded and packed already."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hpc_ldm.kernels import gpu_programs
from hpc_ldm.kernels.operators import empty_like, operator

_POINTS_A_BLOCK = 64
_DEVICES = ["cuda", "cpu"]  # The CPU goes through Triton's interpreter.


def options(program: Any, arguments: Sequence[Any]) -> dict[str, int]:
    """A program that holds more points at a time gets more threads, so that each has room in its registers."""
    named = dict(zip(program.arg_names, arguments, strict=True))
    points = named["block" if "block" in named else "points"]
    # The programs' loops are chains of small dependent steps, so prefetching stages would only cost shared memory.
    return {"num_warps": min(max(4, points // 16), 16), "num_stages": 1, "enable_fp_fusion": True}


def launch(program: Any, grid: tuple[int, ...], *arguments: Any) -> None:
    first = arguments[0]
    if math.prod(grid):
        with torch.cuda.device(first.device if first.is_cuda else -1):
            program[grid](*arguments, **options(program, arguments))


@cache
def _neighbours(grid: tuple[int, ...], periodic: tuple[int, ...], points: int, device: torch.device) -> Tensor:
    wrapped = [(1, 1) if axis in periodic else (0, 0) for axis in range(len(grid))]
    outside = [(0, 0) if axis in periodic else (1, 1) for axis in range(len(grid))]
    numbers = np.pad(np.arange(math.prod(grid)).reshape(grid), wrapped, "wrap")
    numbers = np.pad(numbers, outside, constant_values=-1)
    table = np.full((3 ** len(grid), points), -1, np.int32)
    for row, tap in zip(table, itertools.product(range(3), repeat=len(grid)), strict=True):
        row[: math.prod(grid)] = numbers[tuple(map(slice, tap, np.add(tap, grid)))].ravel()
    return torch.from_numpy(table).to(device)


@cache
def _tableau(rows: tuple[float, ...], device: torch.device) -> Tensor:
    stages = math.isqrt(len(rows))
    slots = 1 << (stages - 1).bit_length()
    table = np.zeros((slots + 1, slots), np.float32)
    table[[*range(stages), slots], :stages] = np.reshape(rows, (-1, stages))
    return torch.from_numpy(table).to(device)


@cache
def _slope_indices(slope_indices: tuple[int, ...], points: int, device: torch.device) -> Tensor:
    return torch.tensor([*slope_indices, *range(len(slope_indices), points)], dtype=torch.int32).to(device)


@cache
def _followers(slope_indices: tuple[int, ...], points: int, device: torch.device) -> Tensor:
    """Inverts the slope indices: a column lists the points that take that point's slope, and then -1."""
    columns: list[list[int]] = [[] for _ in range(points)]
    for point, leader in enumerate([*slope_indices, *range(len(slope_indices), points)]):
        columns[leader].append(point)
    return torch.tensor(list(itertools.zip_longest(*columns, fillvalue=-1)), dtype=torch.int32).to(device)


def _layout(
    state: Tensor,
    dt: Tensor,
    modulation: Tensor,
    grid: list[int],
    rows: list[float],
    slope_indices: list[int],
    periodic: list[int],
) -> tuple[tuple[Tensor, ...], tuple[int, ...], tuple[int, ...]]:
    """The arguments that both passes take: tables, counts, and the sizes that they are compiled for."""
    points, latent = state.shape[-2:]
    tableau = _tableau(tuple(rows), dt.device)
    neighbours = _neighbours(tuple(grid), tuple(periodic), points, dt.device)
    counts = (dt.shape[1], math.isqrt(len(rows)), int(modulation.shape[1:3] == (1, 1)))
    tables = (tableau, neighbours, _slope_indices(tuple(slope_indices), points, dt.device))
    return tables, counts, (points, latent, modulation.shape[-1], len(neighbours), tableau.shape[1])


def _rollout_outputs(
    start: Tensor,
    dt: Tensor,
    modulation: Tensor,
    head: Tensor,
    head_bias: Tensor,
    middle: Tensor,
    tail: Tensor,
    tail_bias: Tensor,
    grid: list[int],
    rows: list[float],
    slope_indices: list[int],
    periodic: list[int],
    record: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    batch, steps = dt.shape
    points, latent = start.shape[1:]
    evaluations = steps * math.isqrt(len(rows)) if record else 0
    return (
        start.new_empty(batch, steps + 1, points, latent),
        start.new_empty(batch, evaluations, 2, points, latent),
        start.new_empty(batch, evaluations, 5, points, len(head_bias)),
    )


@operator(_rollout_outputs, _DEVICES)
def _rollout(outputs: tuple[Tensor, ...], *arguments: Any) -> None:
    *tensors, grid, rows, slope_indices, periodic, record = arguments
    tables, counts, sizes = _layout(tensors[0], tensors[1], tensors[2], grid, rows, slope_indices, periodic)
    launch(gpu_programs.forward, (len(tensors[0]),), *tensors, *tables, *outputs, *counts, int(record), *sizes)


def _rollout_gradients(
    path_gradient: Tensor,
    dt: Tensor,
    modulation: Tensor,
    head: Tensor,
    middle: Tensor,
    tail: Tensor,
    thin_tape: Tensor,
    wide_tape: Tensor,
    grid: list[int],
    rows: list[float],
    slope_indices: list[int],
    periodic: list[int],
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:
    return empty_like(path_gradient[:, 0], dt, modulation, head, head[0, 0], middle, tail, tail[0, 0])


@operator(_rollout_gradients, _DEVICES)
def _rollout_backward(outputs: tuple[Tensor, ...], *arguments: Any) -> None:
    path_gradient, dt, modulation, *filters, thin_tape, wide_tape, grid, rows, slope_indices, periodic = arguments
    start_gradient, dt_gradient, modulation_gradient, head, head_bias, middle, tail, tail_bias = outputs
    tables, counts, sizes = _layout(start_gradient, dt, modulation, grid, rows, slope_indices, periodic)
    adjoints = [weights.flip(-3).mT.contiguous() for weights in filters]
    slopes, raw = empty_like(thin_tape[:, :, 0], wide_tape[:, :, :3])
    steady = counts[2]
    by_evaluation = dt.new_empty(*slopes.shape[:2], *modulation.shape[3:]) if steady else modulation_gradient
    followers = _followers(tuple(slope_indices), sizes[0], dt.device)
    given = (path_gradient, dt, modulation, *adjoints, *tables[:2], followers, thin_tape, wide_tape)
    written = (start_gradient, dt_gradient, by_evaluation, slopes, raw)
    launch(gpu_programs.backward, (len(dt),), *given, *written, *counts, len(followers), *sizes)
    if steady:
        torch.sum(by_evaluation, 1, out=modulation_gradient[:, 0, 0])
    block = min(sizes[0], _POINTS_A_BLOCK)
    inputs = (thin_tape[:, :, 0], *wide_tape.unbind(2)[:3])
    output_gradients = (*raw.unbind(2), slopes)
    for total, images, gradients in zip((head, *middle, tail), inputs, output_gradients, strict=True):
        parts = total.new_empty(len(dt), *total.shape)
        extents = (images.shape[1], images.stride(1), gradients.stride(1), images.shape[2], *total.shape[1:])
        launch(gpu_programs.correlate, parts.shape[:2], images, gradients, tables[1], parts, *extents, block)
        torch.sum(parts, 0, out=total)
    torch.sum(raw[:, :, 0], (0, 1, 2), out=head_bias)
    torch.sum(slopes, (0, 1, 2), out=tail_bias)


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    _, dt, modulation, head, _, middle, tail, _, *ctx.tables, _ = inputs
    ctx.save_for_backward(dt, modulation, head, middle, tail, *output[1:])
    ctx.mark_non_differentiable(*output[1:])
    ctx.set_materialize_grads(False)


def _differentiate(ctx: Any, gradient: Tensor | None, *_: None) -> tuple[Tensor | None, ...]:
    if gradient is None:  # derivatives.py has sent it through the reference.
        return (None,) * 13
    return *_rollout_backward(gradient, *ctx.saved_tensors, *ctx.tables), *[None] * 5


torch.library.register_autograd(_rollout, _differentiate, setup_context=_save)
padded_rollout: Callable[..., tuple[Tensor, ...]] = _rollout
