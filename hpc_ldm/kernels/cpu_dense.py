"""The dense rollout's C++ back end: one call for all steps, and one for their backward pass."""

from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hpc_ldm.kernels import native
from hpc_ldm.kernels.cpu import call
from hpc_ldm.kernels.operators import empty_like, operator
from hpc_ldm.kernels.shapes import ButcherRows, DenseInputs, Factors


def rollout(inputs: DenseInputs, systems: Tensor, factors: Factors, rows: ButcherRows) -> Tensor:
    tensors = (tensor.cpu() for tensor in (*inputs, systems))
    tables = list(map(float, chain(*rows))), list(chain(*factors))
    return _rollout(*tensors, *tables, native.chosen_instructions()).to(inputs.start.device)


def array_rollout(start: np.ndarray, dt: np.ndarray, *others: Any) -> np.ndarray:
    """Runs one system on one thread, without PyTorch. The `others` are the rest of the inputs, and both tables flat."""
    *arrays, tableau, factors = others
    path = np.empty((len(start), dt.shape[1] + 1, start.shape[1]))
    kernels = native.build(native.chosen_instructions())
    kernels.dense_rollout(start, dt, *arrays, np.zeros(len(start), np.int64), tableau, factors, path, 1)
    return path


def _path(
    start: Tensor,
    dt: Tensor,
    limits: Tensor,
    forcing: Tensor,
    signals: Tensor,
    operators: Tensor,
    hidden: Tensor,
    systems: Tensor,
    tableau: list[float],
    factors: list[int],
    instructions: str,
) -> Tensor:
    return start.new_empty(len(start), dt.shape[1] + 1, start.shape[1])


@operator(_path, ["cpu"])
def _rollout(path: Tensor, *arguments: Any) -> None:
    call(arguments[-1], "dense_rollout", *arguments[:-1], path)


def _gradients(
    path: Tensor,
    dt: Tensor,
    limits: Tensor,
    forcing: Tensor,
    signals: Tensor,
    operators: Tensor,
    hidden: Tensor,
    systems: Tensor,
    tableau: list[float],
    factors: list[int],
    path_gradient: Tensor,
    instructions: str,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:
    return empty_like(path[:, 0], dt, limits, forcing, signals, operators, hidden)


@operator(_gradients, ["cpu"])
def _rollout_backward(outputs: tuple[Tensor, ...], *arguments: Any) -> None:
    call(arguments[-1], "dense_rollout_backward", *arguments[:-1], *outputs)


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    _, *tensors, ctx.tableau, ctx.factors, ctx.instructions = inputs
    ctx.save_for_backward(output, *tensors)
    ctx.set_materialize_grads(False)


def _differentiate(ctx: Any, gradient: Tensor | None) -> tuple[Tensor | None, ...]:
    if gradient is None:  # derivatives.py has sent it through the reference.
        return (None,) * 11
    return *_rollout_backward(*ctx.saved_tensors, ctx.tableau, ctx.factors, gradient, ctx.instructions), *[None] * 4


torch.library.register_autograd(_rollout, _differentiate, setup_context=_save)
