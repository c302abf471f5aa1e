"""Registers fused kernels with PyTorch's dispatcher."""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any

import torch
from torch import Tensor


def operator(allocate: Callable[..., Any], devices: Sequence[str]) -> Callable[[Callable[..., None]], Any]:
    """Makes an operator of a function that fills the outputs of `allocate`, which also serves fake tensors.

    The function takes those outputs and then the arguments of `allocate`, with every tensor contiguous.
    `torch.library.custom_op` would do, but its first call imports the compiler: seconds before a first query.
    """

    def register(fill: Callable[..., None]) -> Any:
        name = f"{fill.__module__.rpartition('.')[2]}{fill.__name__}"

        @wraps(allocate)
        def run(*arguments: Any) -> Any:
            dense = [item.contiguous() if isinstance(item, Tensor) else item for item in arguments]
            outputs = allocate(*dense)
            fill(outputs, *dense)
            return outputs

        torch.library.define(f"hpc_ldm::{name}", torch.library.infer_schema(allocate, mutates_args=()))
        torch.library.impl(f"hpc_ldm::{name}", devices, run)
        torch.library.register_fake(f"hpc_ldm::{name}", allocate)
        return getattr(torch.ops.hpc_ldm, name).default

    return register


def flatten(weights: Sequence[Tensor]) -> Tensor:
    return torch._C._nn.flatten_dense_tensors(list(weights))


def needs_gradient(*tensors: Tensor) -> bool:
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def empty_like(*tensors: Tensor) -> Any:
    return tuple(tensor.new_empty(tensor.shape) for tensor in tensors)
