"""A mirror at the edges of the latent grid, made of ghost points that move as their images do."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from hpc_ldm.kernels.shapes import SlopeIndices
from hpc_ldm.kernels.tables import indices
from hpc_ldm.model.scaling import Values

_REACH = 4  # The vector field's four convolutions reach this far, so no real point sees the zeros beyond the ghosts.


class MirrorPadding:
    """A homogeneous Neumann boundary for the latent grid. Each ghost point takes the slope of its mirror image."""

    def __init__(self, grid: Sequence[int], axes: Sequence[int]) -> None:
        reach = [_REACH if axis in axes else 0 for axis in range(len(grid))]
        images = np.pad(np.arange(math.prod(grid)).reshape(grid), np.c_[reach], mode="symmetric")
        inside = tuple(slice(ghosts, ghosts + side) for ghosts, side in zip(reach, grid, strict=True))
        places = np.arange(images.size).reshape(images.shape)[inside].ravel()
        self._images = tuple(images.ravel().tolist())
        self._padded_grid = images.shape
        self._inside: tuple[Any, ...] = (..., *inside, slice(None))
        self.slope_indices: SlopeIndices = tuple(places[images].ravel().tolist())

    def added(self, state: Tensor) -> Tensor:
        """Puts the ghost points around (batch, *grid, channel)."""
        return state.flatten(1, -2)[:, indices(self._images, state)].unflatten(1, self._padded_grid)

    def removed(self, state: Values) -> Values:
        """Takes the ghost points off (..., *grid, channel)."""
        return state[self._inside]
