"""Results that are computed a piece at a time."""

from collections.abc import Iterator
from itertools import chain

import torch
from torch import Tensor

from hpc_ldm.kernels.derivatives import is_traced


def concatenated(pieces: Iterator[Tensor], length: int, axis: int = 0) -> Tensor:
    """Joins pieces into `length` entries along an axis. Unless derivatives need them, it holds one at a time."""
    first = next(pieces)
    if first.shape[axis] == length:
        return first
    if is_traced(first):
        return torch.cat([first, *pieces], axis)
    whole = first.new_empty(*first.shape[:axis], length, *first.shape[axis + 1 :])
    filled = 0
    for piece in chain([first], pieces):
        whole.narrow(axis, filled, piece.shape[axis]).copy_(piece)
        filled += piece.shape[axis]
    return whole
