"""Results that are computed a piece at a time."""

import math
from collections.abc import Iterator
from itertools import chain

import torch
from torch import Tensor

from hpc_ldm.kernels.derivatives import is_traced

_VALUES_A_PIECE = 2**20  # A piece of a query has about so many values of snapshots or of latent states.


def piece_size(values: int) -> int:
    """Counts how many things of this size make a piece. Each thread gets as many as every other."""
    threads = torch.get_num_threads()
    return threads * math.ceil(_VALUES_A_PIECE / values / threads)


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
