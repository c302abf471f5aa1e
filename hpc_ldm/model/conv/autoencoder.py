"""The fully convolutional residual autoencoder, between scaled snapshots and latent states."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from hpc_ldm.kernels.dispatch import coder
from hpc_ldm.kernels.shapes import CoderLayout, coder_weight_shapes
from hpc_ldm.model.conv.interpolator import Interpolator
from hpc_ldm.model.conv.pod_decoder import PodDecoder
from hpc_ldm.model.conv.weights import ConvWeights
from hpc_ldm.model.spec import ModelSpec, axes_with


class ConvAutoencoder(nn.Module):
    def __init__(self, spec: ModelSpec) -> None:
        super().__init__()
        settings, sides, fields = spec.settings, spec.sides, len(spec.fields)
        widths, channels = settings.widths, settings.latent_channels
        assert widths is not None and channels is not None
        factor, dimension, periodic = 2 ** len(widths), len(sides), axes_with("periodic", settings, len(sides))
        self.sides, self.has_averages = sides, settings.cell_averages
        self.latent_shape = (*(math.ceil(side / factor) for side in sides), channels)
        self.padding = [-side % factor for side in sides]
        self.to_grid = Interpolator(dimension, sides) if spec.grid else None
        self.to_nodes = Interpolator(dimension, spec.space) if spec.grid else None
        # Without edges, convolutions could not tell one place from another, as a fixed source needs them to.
        self.position_embedding = nn.Parameter(torch.zeros(self.latent_shape)) if periodic else None
        self.encoder_layout = CoderLayout(dimension, fields, channels, tuple(reversed(widths)), False, periodic)
        self.decoder_layout = CoderLayout(dimension, channels, fields, tuple(widths), True, periodic)
        self.encoder = ConvWeights(coder_weight_shapes(self.encoder_layout))
        self.decoder = ConvWeights(coder_weight_shapes(self.decoder_layout))
        with torch.no_grad():  # the points of a patch start equal, not as a chequerboard
            tail = self.decoder.get_parameter("tail_weight").unflatten(0, (-1, fields))
            tail[1:] = tail[0]
        snapshot = (*spec.space, fields)
        self.pod_decoder = (
            PodDecoder(settings.modes, math.prod(self.latent_shape), snapshot) if settings.modes else None
        )

    @torch.no_grad()
    def start_from_modes(self, u: Tensor) -> None:
        """Of these snapshots. The convolutions start at zero, and learn what the modes leave."""
        assert self.pod_decoder
        for coder_weights in (self.decoder, self.encoder)[: 1 + self.has_averages]:
            coder_weights.get_parameter("tail_weight").zero_()
        self.pod_decoder.fit(u, self.encode(u, "auto")[0])

    def encode(self, u: Tensor, backend: str) -> tuple[Tensor, Tensor]:
        """From (batch, *space, field), the latent state (batch, *grid, channel) and the encoder's part in it."""
        u = self.to_grid(u) if self.to_grid else u
        if any(self.padding):
            ends = [amount for padding in reversed(self.padding) for amount in (0, padding)]
            u = functional.pad(u.movedim(-1, 1), ends, mode="replicate").movedim(1, -1)
        learnt = coder(u, self.encoder.in_order(), self.encoder_layout, backend)
        z = learnt + self._cell_averages(u) if self.has_averages else learnt
        return z if self.position_embedding is None else z + self.position_embedding, learnt

    def decode(self, z: Tensor, backend: str) -> Tensor:
        u = coder(z, self.decoder.in_order(), self.decoder_layout, backend)
        u = u[(slice(None), *map(slice, self.sides))] if any(self.padding) else u
        u = self.to_nodes(u) if self.to_nodes else u
        return u + self.pod_decoder(z) if self.pod_decoder else u

    def _cell_averages(self, u: Tensor) -> Tensor:
        """Of each field that has a latent channel. Channels beyond the fields are zero."""
        *grid, channels = self.latent_shape
        for axis, side in enumerate(grid, 1):  # several times faster than all axes at once
            u = u.unflatten(axis, (side, -1)).mean(axis + 1)
        return functional.pad(u, (0, channels - u.shape[-1]))
