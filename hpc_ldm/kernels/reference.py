"""The definition of each operation, in plain PyTorch."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn import functional

from hpc_ldm.kernels.shapes import ButcherRows, CoderLayout, Periodic, SlopeIndices, SparseLevel
from hpc_ldm.kernels.tables import indices

_CONVOLUTIONS = {3: functional.conv1d, 4: functional.conv2d, 5: functional.conv3d}
_POOLS = {3: functional.avg_pool1d, 4: functional.avg_pool2d, 5: functional.avg_pool3d}
_INTERPOLATIONS = {3: "linear", 4: "bilinear", 5: "trilinear"}


def _squareplus(x: Tensor) -> Tensor:
    """Barron's squareplus (2021), scaled to ELU's value and slope at 0 and its limit of -1. It has no kink."""
    return (x * x).add_(1).sqrt_().sub(1).add_(x)


ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {"elu": functional.elu, "squareplus": _squareplus}


def _wrapped(x: Tensor, periodic: Periodic) -> Tensor:
    for axis in periodic:
        x = torch.cat([x.narrow(axis + 2, -1, 1), x, x.narrow(axis + 2, 0, 1)], axis + 2)
    return x


def _convolve(x: Tensor, weight: Tensor, bias: Tensor | None = None, periodic: Periodic = ()) -> Tensor:
    padding = [0 if axis in periodic else weight.shape[-1] // 2 for axis in range(x.ndim - 2)]
    return _CONVOLUTIONS[x.ndim](_wrapped(x, periodic), weight, bias, padding=padding)


def _upsampled(x: Tensor, periodic: Periodic) -> Tensor:
    x = functional.interpolate(_wrapped(x, periodic), scale_factor=2.0, mode=_INTERPOLATIONS[x.ndim])
    for axis in periodic:
        x = x.narrow(axis + 2, 2, x.shape[axis + 2] - 4)
    return x


def vector_field(z: Tensor, modulation: Tensor, weights: Sequence[Tensor], periodic: Periodic = ()) -> Tensor:
    """Evaluates the latent ODE's right-hand side: four convolutions with tanh between, and FiLM on the middle two.

    z is (batch, channel, *grid), and modulation is (batch, layer, scale and shift, channel).
    """
    head, head_bias, first, second, tail, tail_bias = weights
    hidden = torch.tanh(_convolve(z, head, head_bias, periodic))
    layers = modulation.reshape(*modulation.shape, *[1] * (z.ndim - 2)).unbind(1)
    for weight, layer in zip((first, second), layers, strict=True):
        scale, shift = layer.unbind(1)
        hidden = torch.tanh(torch.addcmul(shift, scale, _convolve(hidden, weight, None, periodic)))
    return _convolve(hidden, tail, tail_bias, periodic)


def step(
    z: Tensor,
    dt: Tensor,
    modulations: Sequence[Tensor],
    weights: Sequence[Tensor],
    rows: ButcherRows,
    slope_indices: SlopeIndices = (),
    periodic: Periodic = (),
) -> Tensor:
    slopes: list[Tensor] = []

    def combine(row: Sequence[float]) -> Tensor:
        state = z
        for coefficient, slope in zip(row, slopes, strict=False):
            if coefficient:
                state = torch.addcmul(state, dt, slope, value=coefficient)
        return state

    for row, modulation in zip(rows[:-1], modulations, strict=True):
        slope = vector_field(combine(row), modulation, weights, periodic)
        slopes.append(slope.flatten(2)[:, :, indices(slope_indices, z)].view_as(slope) if slope_indices else slope)
    return combine(rows[-1])


def rollout(
    start: Tensor,
    dt: Tensor,
    modulation: Tensor,
    weights: Sequence[Tensor],
    rows: ButcherRows,
    slope_indices: SlopeIndices = (),
    periodic: Periodic = (),
) -> Tensor:
    modulation = modulation.expand(-1, dt.shape[1], len(rows) - 1, -1, -1, -1)
    dt = dt.reshape(*dt.shape, *[1] * (start.ndim - 1))
    path = [start.movedim(-1, 1)]
    for size, stages in zip(dt.unbind(1), modulation.unbind(1), strict=True):
        path.append(step(path[-1], size, stages.unbind(1), weights, rows, slope_indices, periodic))
    return torch.stack(path, 1).movedim(2, -1)


def coder(x: Tensor, weights: Sequence[Tensor], layout: CoderLayout) -> Tensor:
    take = iter(weights).__next__
    periodic = layout.periodic
    activate = ACTIVATIONS[layout.activation]
    hidden = _convolve((x if layout.is_decoder else to_patches(x)).movedim(-1, 1), take(), take(), periodic)
    for level, width in enumerate(layout.widths):
        if level and not layout.is_decoder:
            hidden = _POOLS[x.ndim](hidden, 2)
        if width != hidden.shape[1]:
            hidden = _convolve(hidden, take())
        if level and layout.is_decoder:
            hidden = _upsampled(hidden, periodic)
        inner = _convolve(activate(hidden), take(), take(), periodic)
        hidden = hidden + _convolve(activate(inner), take(), take(), periodic)
    out = _convolve(hidden, take(), take(), periodic).movedim(1, -1)
    return from_patches(out) if layout.is_decoder else out


def sparse_convolution(x: Tensor, taps: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """Convolves (batch, point, channel) at the points whose `taps` are given. The weight is (tap and input, output)."""
    return (
        functional.pad(x, (0, 0, 0, 1)).index_select(1, taps.flatten()).unflatten(1, taps.shape).flatten(2) @ weight
        + bias
    )


def sparse_level(coarse: Tensor, tables: SparseLevel, weights: Sequence[Tensor], activation: str) -> Tensor:
    activate = ACTIVATIONS[activation]
    hidden = (coarse[:, tables.corners] * tables.shares[..., None]).sum(2)
    inner = sparse_convolution(activate(hidden), tables.inner, *weights[:2])
    centre = tables.inner.shape[1] // 2
    skipped = hidden[:, tables.inner[tables.outer[:, centre], centre]]
    return skipped + sparse_convolution(activate(inner), tables.outer, *weights[2:])


def to_patches(u: Tensor) -> Tensor:
    batch, *sides, fields = u.shape
    split = u.reshape(batch, *(size for side in sides for size in (side // 2, 2)), fields)
    coarse = range(1, 2 * len(sides), 2)
    fine = range(2, 2 * len(sides) + 1, 2)
    return split.permute(0, *coarse, *fine, -1).flatten(len(sides) + 1)


def from_patches(patches: Tensor) -> Tensor:
    batch, *sides, channels = patches.shape
    dimension = len(sides)
    fields = channels // 2**dimension
    split = patches.reshape(batch, *sides, *[2] * dimension, fields)
    interleaved = (axis for side in range(1, dimension + 1) for axis in (side, side + dimension))
    return split.permute(0, *interleaved, -1).reshape(batch, *(2 * side for side in sides), fields)
