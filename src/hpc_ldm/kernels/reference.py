"""The definition of each operation, in plain PyTorch."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from hpc_ldm.kernels.shapes import CoderLayout, Rows, Sources

_CONVOLUTIONS = {3: functional.conv1d, 4: functional.conv2d, 5: functional.conv3d}
_POOLS = {3: functional.avg_pool1d, 4: functional.avg_pool2d, 5: functional.avg_pool3d}
_INTERPOLATIONS = {3: "linear", 4: "bilinear", 5: "trilinear"}


def _convolve(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    return _CONVOLUTIONS[x.ndim](x, weight, bias, padding=weight.shape[-1] // 2)


def field(z: Tensor, modulation: Tensor, weights: Sequence[Tensor]) -> Tensor:
    """z is (batch, channel, *grid); modulation is (batch, layer, scale and shift, channel)."""
    head, head_bias, first, second, tail, tail_bias = weights
    hidden = torch.tanh(_convolve(z, head, head_bias))
    layers = modulation.reshape(*modulation.shape, *[1] * (z.ndim - 2)).unbind(1)
    for weight, layer in zip((first, second), layers, strict=True):
        scale, shift = layer.unbind(1)
        hidden = torch.tanh(torch.addcmul(shift, scale, _convolve(hidden, weight)))
    return _convolve(hidden, tail, tail_bias)


def step(
    z: Tensor, dt: Tensor, modulations: Sequence[Tensor], weights: Sequence[Tensor], rows: Rows, sources: Sources = ()
) -> Tensor:
    slopes: list[Tensor] = []

    def combine(row: Sequence[float]) -> Tensor:
        state = z
        for coefficient, slope in zip(row, slopes, strict=False):
            if coefficient:
                state = torch.addcmul(state, dt, slope, value=coefficient)
        return state

    for row, modulation in zip(rows[:-1], modulations, strict=True):
        slope = field(combine(row), modulation, weights)
        slopes.append(slope.flatten(2)[:, :, list(sources)].view_as(slope) if sources else slope)
    return combine(rows[-1])


def rollout(
    start: Tensor, dt: Tensor, modulation: Tensor, weights: Sequence[Tensor], rows: Rows, sources: Sources = ()
) -> Tensor:
    modulation = modulation.expand(-1, dt.shape[1], len(rows) - 1, -1, -1, -1)
    dt = dt.reshape(*dt.shape, *[1] * (start.ndim - 1))
    path = [start.movedim(-1, 1)]
    for size, stages in zip(dt.unbind(1), modulation.unbind(1), strict=True):
        path.append(step(path[-1], size, stages.unbind(1), weights, rows, sources))
    return torch.stack(path, 1).movedim(2, -1)


def coder(x: Tensor, weights: Sequence[Tensor], layout: CoderLayout) -> Tensor:
    take = iter(weights).__next__
    hidden = _convolve(x.movedim(-1, 1), take(), take())
    for level, width in enumerate(layout.widths):
        if level and not layout.enlarges:
            hidden = _POOLS[x.ndim](hidden, 2)
        if width != hidden.shape[1]:
            hidden = _convolve(hidden, take())
        if level and layout.enlarges:
            hidden = functional.interpolate(hidden, scale_factor=2.0, mode=_INTERPOLATIONS[x.ndim])
        inner = _convolve(functional.elu(hidden), take(), take())
        hidden = hidden + _convolve(functional.elu(inner), take(), take())
    return _convolve(hidden, take(), take()).movedim(1, -1)
