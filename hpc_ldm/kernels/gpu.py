"""The Triton back end: a whole rollout in one launch. The coders stay with PyTorch's convolutions."""

import math
import os
from collections.abc import Sequence
from functools import cache

import torch
from torch import Tensor
from torch.nn import functional

from hpc_ldm.kernels import self_check
from hpc_ldm.kernels.gpu_faults import why_no_triton
from hpc_ldm.kernels.operators import needs_gradient
from hpc_ldm.kernels.shapes import ButcherRows, Periodic, Shape, SlopeIndices
from hpc_ldm.kernels.triton_cache import use_local_cache

# A sample's state and activations are held in one block's registers.
LIMITS = {"latent points": 512, "latent channels": 16, "hidden channels": 64, "stages": 8}
_MOST_ACTIVATIONS = 2**14  # Neighbours pass through shared memory, and these fill the 64 KiB of an AMD GPU.
_SMALLEST_PRODUCT = 16  # tl.dot needs this much along each axis.


def unsupported(start: Tensor, hidden: int, rows: ButcherRows) -> str | None:
    if not (start.is_cuda or (start.is_cpu and os.environ.get("TRITON_INTERPRET") == "1")):
        return f"the tensors are on {start.device.type}"
    if start.dtype != torch.float32:
        return f"it covers float32, not {start.dtype}"
    *grid, latent = start.shape[1:]
    for (name, limit), size in zip(LIMITS.items(), (math.prod(grid), latent, hidden, len(rows) - 1), strict=True):
        if size > limit:
            return f"it covers up to {limit} {name}, not {size}"
    most_points = _MOST_ACTIVATIONS // _power_of_two(hidden)
    if math.prod(grid) > most_points:
        return f"it covers up to {most_points} latent points with {hidden} hidden channels, not {math.prod(grid)}"
    return _fault(start.device, tuple(grid), latent, hidden, rows)


@cache
def _fault(device: torch.device, grid: Shape, latent: int, hidden: int, rows: ButcherRows) -> str | None:
    """Each size is compiled by itself, so each is checked before its first use on a device."""
    if device.type == "cuda" and (lack := why_no_triton()):
        return lack
    use_local_cache()
    try:
        with torch.inference_mode(False):
            inputs = self_check.rollout_inputs(2, grid, latent, hidden, 2, len(rows) - 1)
            inputs = [tensor.to(device) for tensor in inputs]
            difference = self_check.rollout_difference(rollout, inputs, rows, self_check.one_ghost(grid))
    except Exception as error:  # Triton raises many kinds, and the caller reports this one
        return f"it does not compile or run on {device} ({type(error).__name__}: {error})"
    return (
        None if difference < self_check.TOLERANCE else f"on {device} it differs from the reference by {difference:.1e}"
    )


def rollout(
    start: Tensor,
    dt: Tensor,
    modulation: Tensor,
    weights: Sequence[Tensor],
    rows: ButcherRows,
    slope_indices: SlopeIndices = (),
    periodic: Periodic = (),
) -> Tensor:
    from hpc_ldm.kernels.gpu_launch import padded_rollout  # Triton is slow to import, and may be missing

    *grid, latent = start.shape[1:]
    points = math.prod(grid)
    thin = _power_of_two(latent)
    wide = _power_of_two(modulation.shape[-1], _SMALLEST_PRODUCT)
    head, head_bias, first, second, tail, tail_bias = (
        w.flatten(2).permute(2, 1, 0) if w.ndim > 1 else w for w in weights
    )
    tensors = (
        _padded(start.flatten(1, -2), _power_of_two(points, _SMALLEST_PRODUCT), thin),
        dt,
        _padded(modulation, wide),
        _padded(head, thin, wide),
        _padded(head_bias, wide),
        _padded(torch.stack([first, second]), wide, wide),
        _padded(tail, wide, thin),
        _padded(tail_bias, thin),
    )
    tableau = [float(value) for row in rows for value in row]
    path = padded_rollout(*tensors, grid, tableau, list(slope_indices), list(periodic), needs_gradient(*tensors))[0]
    return path[:, :, :points, :latent].unflatten(2, grid)


def _power_of_two(size: int, least: int = 1) -> int:
    return max(least, 1 << (size - 1).bit_length())


def _padded(tensor: Tensor, *last_sizes: int) -> Tensor:
    ends = [end for size, have in zip(last_sizes[::-1], tensor.shape[::-1], strict=False) for end in (0, size - have)]
    return functional.pad(tensor, ends) if any(ends) else tensor
