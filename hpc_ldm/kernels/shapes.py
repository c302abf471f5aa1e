"""What the operations take. Channels come last in every tensor but the weights."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

from torch import Tensor

from hpc_ldm.errors import HpcLdmError

Shape = tuple[int, ...]
# The rows of a Butcher tableau's a, then its b.
ButcherRows = tuple[tuple[float, ...], ...]
# For each point of a flattened grid, the point whose slope it takes. Empty means its own.
SlopeIndices = tuple[int, ...]
# The axes of a grid, from 0, along which padding wraps around. Along the others it is zero.
Periodic = tuple[int, ...]
# Each product of a dense system has the numbers of the two earlier features that make it.
Factors = tuple[tuple[int, int], ...]


class DenseInputs(NamedTuple):
    """The tensors of a dense rollout that have gradients, all in float64. Several samples may follow one system.

    The slope is features @ operators + forcing. The features are 1, the state, the signals, the products and the
    neurons, which are tanh((1, state, signals) @ hidden). A step that ends with a norm above the limit is scaled back.
    """

    start: Tensor  # (batch, size)
    dt: Tensor  # (batch, step)
    limits: Tensor  # (system,)
    forcing: Tensor  # (batch, step, stage, size), or empty for none
    signals: Tensor  # (batch, step, stage, signal), or empty for none
    operators: Tensor  # (system, feature, size)
    hidden: Tensor  # (system, 1 + size + signal, neuron)


class SparseLevel(NamedTuple):
    """The points of one level of a decoder that some of its outputs need, as tables of places in lists of points.

    A convolution's table has the place of each tap's point. The place after the list's last stands for the padding.
    """

    corners: Tensor  # Each upsampled point blends these points (point, corner) of the coarser level.
    shares: Tensor  # They have these weights (point, corner).
    inner: Tensor  # The first convolution reads these upsampled points (point, tap).
    outer: Tensor  # The second reads these points (point, tap) of the first.


@dataclass(frozen=True)
class CoderLayout:
    """An encoder or decoder: a convolution, a residual block at each level, and a convolution.

    The finest halving or doubling is linear and next to a linear convolution, so the two are one convolution on
    the coarser grid, whose channels are the points of a 2 x ... x 2 patch.
    """

    dimension: int
    inputs: int
    outputs: int
    widths: tuple[int, ...]
    is_decoder: bool
    periodic: Periodic = ()
    activation: str = "elu"

    def output_shape(self, shape: Sequence[int]) -> Shape:
        factor = 2 ** len(self.widths)
        sides = (side * factor if self.is_decoder else side // factor for side in shape[1:-1])
        return (shape[0], *sides, self.outputs)


def _convolution(name: str, outputs: int, inputs: int, dimension: int) -> dict[str, Shape]:
    return {f"{name}_weight": (outputs, inputs, *[3] * dimension), f"{name}_bias": (outputs,)}


@cache
def coder_weight_shapes(layout: CoderLayout) -> dict[str, Shape]:
    """Names and sizes a coder's weights, in the order in which they are applied."""
    dimension = layout.dimension
    widths = layout.widths
    head_patch, tail_patch = (1, 2**dimension) if layout.is_decoder else (2**dimension, 1)
    shapes = _convolution("head", widths[0], head_patch * layout.inputs, dimension)
    for level, width in enumerate(widths):
        if level and width != widths[level - 1]:
            shapes[f"level{level}_mix_weight"] = (width, widths[level - 1], *[1] * dimension)
        shapes |= _convolution(f"level{level}_inner", width, width, dimension)
        shapes |= _convolution(f"level{level}_outer", width, width, dimension)
    return shapes | _convolution("tail", tail_patch * layout.outputs, widths[-1], dimension)


@cache
def vector_field_weight_shapes(dimension: int, latent: int, hidden: int) -> dict[str, Shape]:
    """Names and sizes the vector field's weights, in order. The modulation's shift is the middle layers' bias."""
    modulated = {f"{name}_weight": (hidden, hidden, *[3] * dimension) for name in ("first", "second")}
    return _convolution("head", hidden, latent, dimension) | modulated | _convolution("tail", latent, hidden, dimension)


def check_rollout(
    start: Tensor,
    dt: Tensor,
    modulation: Tensor,
    weights: Sequence[Tensor],
    rows: ButcherRows,
    slope_indices: SlopeIndices,
    periodic: Periodic,
) -> None:
    _check_grid("start", start, periodic)
    batch = start.shape[0]
    stages = len(rows) - 1
    if stages < 1 or any(len(row) != stages or any(row[index:]) for index, row in enumerate(rows)):
        raise HpcLdmError(f"{rows} is not an explicit tableau: the rows of a strictly lower triangular a, then b.")
    points = math.prod(start.shape[1:-1])
    if slope_indices and (
        len(slope_indices) != points or not all(0 <= at < points and slope_indices[at] == at for at in slope_indices)
    ):
        raise HpcLdmError(
            f"slope_indices must name, for each of the {points} points, a point that keeps its own slope."
        )
    if dt.ndim != 2 or dt.shape[0] != batch:
        raise HpcLdmError(f"dt has shape {tuple(dt.shape)}; it must be ({batch}, steps).")
    allowed = [(batch, dt.shape[1], stages, 2, 2), (batch, 1, 1, 2, 2)]
    if modulation.shape[:-1] not in allowed or modulation.shape[-1] < 1:
        raise HpcLdmError(
            f"modulation has shape {tuple(modulation.shape)}; it must be {allowed[0]} or {allowed[1]}, then channels."
        )
    _check_weights(weights, vector_field_weight_shapes(start.ndim - 2, int(start.shape[-1]), int(modulation.shape[-1])))
    _check_alike(start, [dt, modulation, *weights])


def check_coder(x: Tensor, weights: Sequence[Tensor], layout: CoderLayout) -> None:
    _check_grid("the input", x, layout.periodic)
    factor = 1 if layout.is_decoder else 2 ** len(layout.widths)
    if x.ndim != layout.dimension + 2 or x.shape[-1] != layout.inputs or any(side % factor for side in x.shape[1:-1]):
        raise HpcLdmError(
            f"The input has shape {tuple(x.shape)}; it must be a batch, {layout.dimension} sides that are "
            f"multiples of {factor}, and {layout.inputs} channels."
        )
    _check_weights(weights, coder_weight_shapes(layout))
    _check_alike(x, weights)


def _check_grid(name: str, x: Tensor, periodic: Periodic) -> None:
    if not 3 <= x.ndim <= 5 or 0 in x.shape[1:]:
        raise HpcLdmError(f"{name} has shape {tuple(x.shape)}; it must be (batch, 1 to 3 sides, channel).")
    if not all(0 <= axis < x.ndim - 2 for axis in periodic):
        raise HpcLdmError(f"{name} has {x.ndim - 2} sides, so the axes {periodic} cannot be periodic.")


def _check_weights(weights: Sequence[Tensor], shapes: dict[str, Shape]) -> None:
    if len(weights) != len(shapes):
        raise HpcLdmError(f"There are {len(weights)} weights; there must be {len(shapes)}: {', '.join(shapes)}.")
    for weight, (name, shape) in zip(weights, shapes.items(), strict=True):
        if weight.shape != shape:
            raise HpcLdmError(f"{name} has shape {tuple(weight.shape)}; it must be {shape}.")


def _check_alike(first: Tensor, others: Sequence[Tensor]) -> None:
    dtype = first.dtype
    device = first.device
    for other in others:
        if other.dtype != dtype or other.device != device:
            raise HpcLdmError(
                f"Tensors of {dtype} on {device} and of {other.dtype} on {other.device} are mixed. Convert one."
            )
