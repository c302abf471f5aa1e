"""The fully convolutional residual autoencoder, between scaled snapshots and latent states."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from hpc_ldm.kernels.dispatch import coder
from hpc_ldm.kernels.shapes import CoderLayout, coder_weight_shapes
from hpc_ldm.model.weights import Weights


class Autoencoder(nn.Module):
    """The finest halving and doubling are linear and next to a linear convolution, so each pair is one
    convolution on the coarser grid, whose channels are the points of a 2 x ... x 2 patch."""

    def __init__(
        self, space: Sequence[int], fields: int, latent_channels: int, widths: Sequence[int], cell_averages: bool
    ) -> None:
        super().__init__()
        factor, dimension = 2 ** len(widths), len(space)
        self.space, self.has_averages = tuple(space), cell_averages
        self.latent_shape = (*(math.ceil(side / factor) for side in space), latent_channels)
        self.padding = [-side % factor for side in space]
        patch = 2**dimension * fields
        self.encoder_layout = CoderLayout(dimension, patch, latent_channels, tuple(reversed(widths)), enlarges=False)
        self.decoder_layout = CoderLayout(dimension, latent_channels, patch, tuple(widths), enlarges=True)
        self.encoder = Weights(coder_weight_shapes(self.encoder_layout))
        self.decoder = Weights(coder_weight_shapes(self.decoder_layout))
        with torch.no_grad():  # the points of a patch start equal, not as a chequerboard
            tail = self.decoder.get_parameter("tail_weight").unflatten(0, (-1, fields))
            tail[1:] = tail[0]

    def encode(self, u: Tensor, backend: str) -> Tensor:
        """(batch, *space, field) to (batch, *grid, channel)."""
        z = coder(_to_patches(self._padded(u)), self.encoder.in_order(), self.encoder_layout, backend)
        return z + self.cell_averages(u) if self.has_averages else z

    def cell_averages(self, u: Tensor) -> Tensor:
        """Of each field that has a latent channel. Channels beyond the fields are zero."""
        *grid, channels = self.latent_shape
        factor, fields = 2 ** len(self.encoder_layout.widths), u.shape[-1]
        cells = self._padded(u).reshape(len(u), *(size for side in grid for size in (side, factor)), fields)
        return functional.pad(cells.mean(tuple(range(2, 2 * len(grid) + 1, 2))), (0, channels - fields))

    def _padded(self, u: Tensor) -> Tensor:
        if not any(self.padding):
            return u
        ends = [amount for padding in reversed(self.padding) for amount in (0, padding)]
        return functional.pad(u.movedim(-1, 1), ends, mode="replicate").movedim(1, -1)

    def decode(self, z: Tensor, backend: str) -> Tensor:
        u = _from_patches(coder(z, self.decoder.in_order(), self.decoder_layout, backend))
        return u[(slice(None), *map(slice, self.space))] if any(self.padding) else u


def _to_patches(u: Tensor) -> Tensor:
    batch, *sides, fields = u.shape
    split = u.reshape(batch, *(size for side in sides for size in (side // 2, 2)), fields)
    coarse, fine = range(1, 2 * len(sides), 2), range(2, 2 * len(sides) + 1, 2)
    return split.permute(0, *coarse, *fine, -1).flatten(len(sides) + 1)


def _from_patches(patches: Tensor) -> Tensor:
    batch, *sides, channels = patches.shape
    dimension = len(sides)
    fields = channels // 2**dimension
    split = patches.reshape(batch, *sides, *[2] * dimension, fields)
    interleaved = (axis for side in range(1, dimension + 1) for axis in (side, side + dimension))
    return split.permute(0, *interleaved, -1).reshape(batch, *(2 * side for side in sides), fields)
