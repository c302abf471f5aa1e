"""A point that the parameters place in the domain, such as a source, drawn as a bump on the latent grid.

The vector field reads the bump as one more channel of its state. Being a convolution, it can then carry what it
learnt at one place to another, which it cannot do with coordinates in the modulation.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from hpc_ldm.config.schema import AXES
from hpc_ldm.model.conv.grid import grid_sides
from hpc_ldm.model.spec import ModelSpec

_WIDTH = 0.9  # This is in latent cells. A narrower bump would fall between them.
_HEIGHT = 4.0  # A scaled field's peaks are about this high.


class SourceChannel:
    """A Gaussian bump on the latent grid, at the point whose coordinates are among the parameters."""

    def __init__(self, spec: ModelSpec, grid: Sequence[int]) -> None:
        settings = spec.settings
        self._grid = grid
        assert settings.widths is not None and settings.extent is not None
        points = 2 ** len(settings.widths)  # A latent cell has this many points along a side.
        self._periods = spec.periods or (None,) * len(grid)
        self._coordinates = []
        for column, parameter in enumerate(spec.parameters):
            if parameter.scale in AXES:
                axis = AXES.index(parameter.scale)
                first, last = settings.extent[axis]
                side = grid_sides(spec)[axis]
                period = self._periods[axis]
                spacing = (last - first) * period / side if period else (last - first) / max(1, side - 1)
                self._coordinates.append((column, axis, first + spacing * (points - 1) / 2, spacing * points))

    def added(self, state: Tensor, mu: Tensor) -> Tensor:
        """Appends the bump to (batch, *grid, channel) as one more channel. mu is physical."""
        squares = mu.new_zeros(len(mu), *self._grid)
        for column, axis, first_centre, cell in self._coordinates:
            distances = torch.arange(self._grid[axis], device=mu.device) - (mu[:, column, None] - first_centre) / cell
            sides = [side if index == axis else 1 for index, side in enumerate(self._grid)]
            along = _wrapped_squares(distances, self._grid[axis]) if self._periods[axis] else distances.square()
            squares = squares + along.view(len(mu), *sides)
        bump = _HEIGHT * torch.exp(squares / (-2 * _WIDTH**2))
        return torch.cat([state, bump.to(state.dtype)[..., None]], -1)


def _wrapped_squares(distances: Tensor, period: int) -> Tensor:
    """Returns the squares whose Gaussian is the sum over the point's periodic images, so that it has no kink."""
    reach = math.ceil(6 * _WIDTH / period)
    nearest = distances - period * (distances.detach() / period).round()
    images = nearest[..., None] + period * torch.arange(-reach, reach + 1, device=distances.device)
    return -2 * _WIDTH**2 * torch.logsumexp(images.square() / (-2 * _WIDTH**2), -1)


def with_constant_source(weights: Sequence[Tensor]) -> list[Tensor]:
    """Widens the vector field's weights so that the last channel, the bump, has a slope of zero."""
    *others, tail, bias = weights
    return [*others, torch.cat([tail, torch.zeros_like(tail[:1])]), functional.pad(bias, (0, 1))]
