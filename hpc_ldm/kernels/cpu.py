"""The C++ back end: one call for a whole rollout or coder, and one for its backward pass."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hpc_ldm.kernels import native
from hpc_ldm.kernels.operators import empty_like, flatten, needs_gradient, operator
from hpc_ldm.kernels.shapes import ButcherRows, CoderLayout, Periodic, SlopeIndices, SparseLevel


def unsupported(x: Tensor) -> str | None:
    if x.device.type != "cpu":
        return f"the tensors are on {x.device.type}"
    if x.dtype != torch.float32:
        return f"it covers float32, not {x.dtype}"
    return unloadable()


def unloadable() -> str | None:
    try:
        native.instruction_sets()
    except ImportError as error:
        return f"it does not load ({error}); install hpc-ldm again, with a C++17 compiler"
    return None


def rollout(
    start: Tensor,
    dt: Tensor,
    modulation: Tensor,
    weights: Sequence[Tensor],
    rows: ButcherRows,
    slope_indices: SlopeIndices = (),
    periodic: Periodic = (),
) -> Tensor:
    tensors = (start, dt, modulation, flatten(weights))
    tables = [float(value) for row in rows for value in row], list(slope_indices), list(periodic)
    return _rollout(*tensors, *tables, native.chosen_instructions(), needs_gradient(*tensors))[0]


def coder(x: Tensor, weights: Sequence[Tensor], layout: CoderLayout) -> Tensor:
    tensors = (x, flatten(weights))
    settings = (
        layout.outputs,
        list(layout.widths),
        layout.is_decoder,
        list(layout.periodic),
        layout.activation,
        native.chosen_instructions(),
    )
    return _coder(*tensors, *settings, needs_gradient(*tensors))[0]


def sparse_level(coarse: Tensor, tables: SparseLevel, weights: Sequence[Tensor], activation: str) -> Tensor:
    """It has no backward pass, and so needs no operator."""
    out = coarse.new_empty(len(coarse), len(tables.outer), coarse.shape[2])
    arguments = (tensor.contiguous() for tensor in (coarse, *tables, flatten(weights)))
    call(native.chosen_instructions(), "sparse_level", *arguments, activation, out)
    return out


def call(instructions: str, function: str, *arguments: Any) -> None:
    arrays = (item.detach().numpy() if isinstance(item, Tensor) else item for item in arguments)
    getattr(native.build(instructions), function)(*arrays, torch.get_num_threads())


def _shape_of(tensor: Tensor) -> np.ndarray:
    """An empty batch of the same shape, which a fake tensor can give too."""
    return np.empty((0, *map(int, tensor.shape[1:])), np.float32)


def _rollout_outputs(
    start: Tensor,
    dt: Tensor,
    modulation: Tensor,
    weights: Tensor,
    tableau: list[float],
    slope_indices: list[int],
    periodic: list[int],
    instructions: str,
    record: bool,
) -> tuple[Tensor, Tensor]:
    shapes = map(_shape_of, (start, dt, modulation))
    tape_size = native.build(instructions).rollout_tape_size(*shapes, tableau) if record else 0
    batch, steps = dt.shape
    return start.new_empty(batch, steps + 1, *start.shape[1:]), start.new_empty(batch, tape_size)


@operator(_rollout_outputs, ["cpu"])
def _rollout(outputs: tuple[Tensor, ...], *arguments: Any) -> None:
    *inputs, instructions, _ = arguments
    call(instructions, "rollout", *inputs, *outputs)


def _rollout_gradients(
    dt: Tensor,
    modulation: Tensor,
    weights: Tensor,
    tableau: list[float],
    slope_indices: list[int],
    periodic: list[int],
    path: Tensor,
    tape: Tensor,
    path_gradient: Tensor,
    instructions: str,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    return empty_like(path[:, 0], dt, modulation, weights)


@operator(_rollout_gradients, ["cpu"])
def _rollout_backward(outputs: tuple[Tensor, ...], *arguments: Any) -> None:
    call(arguments[-1], "rollout_backward", *arguments[:-1], *outputs)


def _coder_outputs(
    x: Tensor,
    weights: Tensor,
    outputs: int,
    widths: list[int],
    is_decoder: bool,
    periodic: list[int],
    activation: str,
    instructions: str,
    record: bool,
) -> tuple[Tensor, Tensor]:
    tape_size = native.build(instructions).coder_tape_size(_shape_of(x), outputs, widths, is_decoder) if record else 0
    layout = CoderLayout(x.ndim - 2, x.shape[-1], outputs, tuple(widths), is_decoder)
    return x.new_empty(layout.output_shape(x.shape)), x.new_empty(x.shape[0], tape_size)


@operator(_coder_outputs, ["cpu"])
def _coder(outputs: tuple[Tensor, ...], *arguments: Any) -> None:
    *inputs, instructions, _ = arguments
    call(instructions, "coder", *inputs, *outputs)


def _coder_gradients(
    x: Tensor,
    weights: Tensor,
    outputs: int,
    widths: list[int],
    is_decoder: bool,
    periodic: list[int],
    activation: str,
    tape: Tensor,
    output_gradient: Tensor,
    instructions: str,
    to_input: bool,
) -> tuple[Tensor, Tensor]:
    return empty_like(x if to_input else x[:0], weights)


@operator(_coder_gradients, ["cpu"])
def _coder_backward(outputs: tuple[Tensor, ...], *arguments: Any) -> None:
    *inputs, instructions, _ = arguments
    call(instructions, "coder_backward", *inputs, *outputs)


def _save_rollout(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    _, dt, modulation, weights, *ctx.tables, ctx.instructions, _ = inputs
    ctx.save_for_backward(dt, modulation, weights, *output)
    ctx.mark_non_differentiable(output[1])
    ctx.set_materialize_grads(False)  # Autograd would otherwise fill a second tape with zeros.


def _differentiate_rollout(ctx: Any, gradient: Tensor | None, _: None) -> tuple[Tensor | None, ...]:
    if gradient is None:  # derivatives.py has sent it through the reference.
        return (None,) * 9
    *inputs, path, tape = ctx.saved_tensors
    return *_rollout_backward(*inputs, *ctx.tables, path, tape, gradient, ctx.instructions), *[None] * 5


def _save_coder(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    x, weights, *ctx.layout, ctx.instructions, _ = inputs
    ctx.save_for_backward(x, weights, output[1])
    ctx.mark_non_differentiable(output[1])
    ctx.set_materialize_grads(False)


def _differentiate_coder(ctx: Any, gradient: Tensor | None, _: None) -> tuple[Tensor | None, ...]:
    if gradient is None:
        return (None,) * 9
    x, weights, tape = ctx.saved_tensors
    to_input = ctx.needs_input_grad[0]
    x_gradient, weight_gradient = _coder_backward(x, weights, *ctx.layout, tape, gradient, ctx.instructions, to_input)
    return x_gradient if to_input else None, weight_gradient, *[None] * 7


torch.library.register_autograd(_rollout, _differentiate_rollout, setup_context=_save_rollout)
torch.library.register_autograd(_coder, _differentiate_coder, setup_context=_save_coder)
