"""The sparse linear map behind every interpolation in space. It has derivatives of any order, on any device."""

import torch
from torch import Tensor


def weighted_gather(values: Tensor, axis: int, indices: Tensor, weights: Tensor) -> Tensor:
    """Takes the points along an axis to weighted sums of some. Both tables are (term, sum)."""
    total = values.new_zeros(())
    for its_indices, its_weights in zip(indices, weights, strict=True):
        shaped = its_weights.view(-1, *[1] * (values.ndim - axis - 1))
        total = torch.addcmul(total, values.index_select(axis, its_indices), shaped)
    return total
