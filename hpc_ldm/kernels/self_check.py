"""Compares a back end with the reference, in values and in every gradient, on small random problems."""

import math
from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

from hpc_ldm.kernels import reference, reference_dense
from hpc_ldm.kernels.shapes import (
    ButcherRows,
    CoderLayout,
    DenseInputs,
    Factors,
    Periodic,
    Shape,
    SlopeIndices,
    coder_weight_shapes,
    vector_field_weight_shapes,
)

TOLERANCE = 2e-5
_KUTTA_3: ButcherRows = ((0, 0, 0), (1 / 2, 0, 0), (-1, 2, 0), (1 / 6, 2 / 3, 1 / 6))
Operation = Callable[..., Tensor]


def _normal(generator: torch.Generator, *shape: int) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=torch.float32)


def random_weights(shapes: Iterable[Shape], generator: torch.Generator) -> list[Tensor]:
    return [_normal(generator, *shape) / math.sqrt(math.prod(shape[1:]) + 4) for shape in shapes]


def rollout_inputs(
    batch: int, grid: Shape, latent: int, hidden: int, steps: int, stages: int, steady: bool = False
) -> list[Tensor]:
    """Draws the start, uneven steps, the modulation and then the weights."""
    generator = torch.Generator().manual_seed(0)
    start = _normal(generator, batch, *grid, latent)
    dt = 0.02 + 0.1 * torch.rand(batch, steps, generator=generator, dtype=torch.float32)
    modulation = 0.3 * _normal(generator, batch, *((1, 1) if steady else (steps, stages)), 2, 2, hidden)
    modulation[..., 0, :] += 1
    return [
        start,
        dt,
        modulation,
        *random_weights(vector_field_weight_shapes(len(grid), latent, hidden).values(), generator),
    ]


def one_ghost(grid: Shape) -> SlopeIndices:
    """Returns slope indices under which the first point follows the last."""
    points = math.prod(grid)
    return (points - 1, *range(1, points))


def coder_inputs(batch: int, grid: Shape, layout: CoderLayout) -> list[Tensor]:
    generator = torch.Generator().manual_seed(0)
    x = _normal(generator, batch, *grid, layout.inputs)
    return [x, *random_weights(coder_weight_shapes(layout).values(), generator)]


def dense_inputs(
    size: int, neurons: int, products: int, stages: int, is_forced: bool, limit: float, signals: int = 0
) -> tuple[DenseInputs, Tensor, Factors]:
    """Draws five samples of three systems, of which one has none. Returns the samples' systems and the factors too."""
    generator = torch.Generator().manual_seed(size)

    def normal(*shape: int) -> Tensor:
        return _normal(generator, *shape).double()

    squares = [(1 + k % size, 1 + k // size % size if k % 2 else size + signals) for k in range(products)]
    factors = (*squares, *((1 + size + signals + k, 1) for k in range(products // 2)))
    features = 1 + size + signals + len(factors) + neurons
    inputs = DenseInputs(
        normal(5, size) / math.sqrt(size),
        0.1 * normal(5, 4),
        limit + 0.1 * normal(3).abs(),
        normal(5, 4, stages, size) if is_forced else normal(0),
        normal(5, 4, stages, signals) if signals else normal(0),
        normal(3, features, size) / math.sqrt(features),
        normal(3, 1 + size + signals, neurons),
    )
    return inputs, torch.tensor([2, 0, 0, 2, 2]), factors


def dense_difference(
    rollout: Operation, inputs: DenseInputs, systems: Tensor, factors: Factors, rows: ButcherRows = _KUTTA_3
) -> float:
    return _difference(
        lambda run, x: run(DenseInputs(*x), systems, factors, rows), rollout, reference_dense.rollout, inputs
    )


def rollout_difference(
    rollout: Operation,
    inputs: Sequence[Tensor],
    rows: ButcherRows,
    slope_indices: SlopeIndices = (),
    periodic: Periodic = (),
) -> float:
    return _difference(
        lambda run, x: run(*x[:3], x[3:], rows, slope_indices, periodic), rollout, reference.rollout, inputs
    )


def coder_difference(coder: Operation, inputs: Sequence[Tensor], layout: CoderLayout) -> float:
    return _difference(lambda run, x: run(x[0], x[1:], layout), coder, reference.coder, inputs)


def largest_difference(rollout: Operation, coder: Operation) -> float:
    """Compares both operations with the reference, in 1 to 3 dimensions, and returns the worst."""
    differences = []
    for grid in ((16,), (4, 4), (4, 4, 4)):
        differences.append(rollout_difference(rollout, rollout_inputs(3, grid, 1, 32, 4, 3), _KUTTA_3, one_ghost(grid)))
        for is_decoder, activation in ((True, "squareplus"), (False, "elu")):
            layout = CoderLayout(len(grid), 2, 3, (32, 16), is_decoder, activation=activation)
            differences.append(coder_difference(coder, coder_inputs(3, grid, layout), layout))
    return max(differences)


def _difference(call: Operation, candidate: Operation, definition: Operation, inputs: Sequence[Tensor]) -> float:
    """The largest relative distance from the definition in float64 on the CPU. NaN counts as infinite."""

    def value_and_gradients(operation: Operation, tensors: Iterable[Tensor]) -> list[Tensor]:
        leaves = [tensor.detach().requires_grad_() for tensor in tensors]
        with torch.enable_grad():
            value = call(operation, leaves)
        direction = torch.randn(value.shape, generator=torch.Generator().manual_seed(1)).to(value)
        return [value.detach(), *torch.autograd.grad(value, leaves, direction, materialize_grads=True)]

    found = value_and_gradients(candidate, inputs)
    expected = value_and_gradients(definition, (tensor.cpu().double() for tensor in inputs))
    # A lone number can be a sum that nearly cancels, so sizes count as at least a tenth.
    errors = [(a.cpu() - b).norm() / b.norm().clamp_min(0.1) for a, b in zip(found, expected, strict=True)]
    return torch.stack(errors).nan_to_num(math.inf).max().item()
