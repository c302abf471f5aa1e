"""The derivatives that the fused kernels lack, and that the reference supplies.

A kernel has one backward pass. PyTorch takes any further derivative of it for zero, and drops forward-mode tangents,
both without an error.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._C import _functorch
from torch.autograd import forward_ad

from hpc_ldm.kernels.operators import needs_gradient


def is_transformed(*tensors: Tensor) -> bool:
    """Tells whether one of torch.func's transforms is at work, or a tensor carries a forward-mode tangent."""
    if torch._C._are_functorch_transforms_active():
        return True
    return forward_ad._current_level >= 0 and any(forward_ad.unpack_dual(x).tangent is not None for x in tensors)


def is_traced(*tensors: Tensor) -> bool:
    """Tells whether torch follows what is computed from these tensors, in any mode."""
    return needs_gradient(*tensors) or is_transformed(*tensors) or torch.compiler.is_exporting()


def has_derivatives(tensor: Tensor) -> bool:
    """Tells whether torch follows this very tensor, and not only others in the same transform."""
    is_wrapped = _functorch.is_functorch_wrapped_tensor(tensor)
    return needs_gradient(tensor) or is_wrapped or forward_ad.unpack_dual(tensor).tangent is not None


def plain_values(tensor: Tensor) -> np.ndarray:
    """Returns a tensor's numbers, also inside torch.func's transforms. Each vmap adds its axis in front."""
    mapped_axes = []
    while _functorch.is_functorch_wrapped_tensor(tensor):
        if _functorch.is_batchedtensor(tensor):
            mapped_axes.append(_functorch.maybe_get_bdim(tensor))
        tensor = _functorch.get_unwrapped(tensor)
    with torch._C._DisableFuncTorch():
        values = tensor.numpy(force=True)
    for moved, axis in enumerate(reversed(mapped_axes)):
        values = np.moveaxis(values, moved + axis, moved)
    return values


@contextmanager
def untraced() -> Iterator[None]:
    """Computes on plain tensors that nothing follows, even inside torch.func's transforms."""
    with torch._C._DisableFuncTorch(), torch.no_grad():
        yield


def with_higher_derivatives(result: Tensor, definition: Callable[..., Tensor], inputs: Sequence[Tensor]) -> Tensor:
    """Returns a kernel's result. A backward pass that is itself differentiated goes through `definition(*inputs)`."""
    return _Detour.apply(result, definition, *inputs) if result.requires_grad else result


class _Detour(torch.autograd.Function):
    """The identity, whose backward pass chooses between the kernel and its definition."""

    @staticmethod
    def forward(ctx: Any, result: Tensor, definition: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
        ctx.definition = definition
        ctx.save_for_backward(*inputs)
        return result.detach()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled() or is_transformed(gradient):
            return None, None, *torch.func.vjp(ctx.definition, *ctx.saved_tensors)[1](gradient)
        return gradient, *[None] * (len(ctx.needs_input_grad) - 1)
