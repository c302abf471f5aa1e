"""Carries snapshots from one set of points to another. The model file keeps the tables."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from hpc_ldm.data.regrid import Interpolation
from hpc_ldm.model.gather import weighted_gather


class Interpolator(nn.Module):
    """A fixed linear map, in which each target point is a weighted sum of 2^dimension given points."""

    indices: Tensor
    weights: Tensor

    def __init__(self, dimension: int, target: Sequence[int]) -> None:
        super().__init__()
        self._target = tuple(target)
        self.register_buffer("indices", torch.zeros(2**dimension, math.prod(target), dtype=torch.int32))
        self.register_buffer("weights", torch.zeros(self.indices.shape, dtype=torch.float32))

    def fill(self, interpolation: Interpolation) -> None:
        for buffer, values in zip((self.indices, self.weights), interpolation, strict=True):
            buffer.copy_(torch.from_numpy(values))

    def restricted(self, targets: np.ndarray) -> tuple[np.ndarray, "Interpolator"]:
        """Returns the given points that these targets need, and the map from those to these."""
        indices, weights = (values[:, targets].numpy(force=True) for values in (self.indices, self.weights))
        heaviest = np.take_along_axis(indices, weights.argmax(0)[None], 0)
        needed, places = np.unique(np.where(weights != 0, indices, heaviest), return_inverse=True)
        part = Interpolator(len(indices).bit_length() - 1, targets.shape)
        part.fill((places, weights))
        return needed, part.to(self.weights.device)

    def forward(self, u: Tensor) -> Tensor:
        """Takes and gives (batch, *points, field). With the points first, each gather moves a long row."""
        rows = u.flatten(1, -2).transpose(0, 1).contiguous()
        total = weighted_gather(rows, 0, self.indices, self.weights)
        return total.transpose(0, 1).contiguous().unflatten(1, self._target)
