"""The fully convolutional residual autoencoder."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn
from torch.linalg import vector_norm
from torch.nn import functional

from hpc_ldm.kernels.cpu_queries import PackedCoder, covers
from hpc_ldm.kernels.derivatives import is_traced
from hpc_ldm.kernels.dispatch import coder
from hpc_ldm.kernels.shapes import CoderLayout, Shape, coder_weight_shapes
from hpc_ldm.kernels.sparse_decoder import SparseDecoder
from hpc_ldm.model.base import Autoencoder, CellCoder, Encoding, NodeDecoder
from hpc_ldm.model.conv.grid import axes_with, grid_sides
from hpc_ldm.model.conv.interpolator import Interpolator
from hpc_ldm.model.conv.pod_decoder import PodDecoder
from hpc_ldm.model.conv.pooling import TERMS, Pooling
from hpc_ldm.model.conv.weights import ConvWeights
from hpc_ldm.model.data_statistics import DataStatistics
from hpc_ldm.model.spec import ModelSpec


class ConvAutoencoder(Autoencoder):
    """z = cell averages(u) + encoder(u) + position embedding, and u = decoder(z) + POD decoder(z).

    Each level of the encoder downsamples every side by two, and each of the decoder upsamples it. The settings say
    which of the other terms exist. A mesh is interpolated to a grid on the way in, and back on the way out. With
    `model.pooled_levels`, the convolutions see that grid's cells instead, and `Pooling` leads there and back.
    """

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec)
        settings = spec.settings
        assert settings.widths is not None and settings.latent_channels is not None
        pooled = settings.pooled_levels or 0
        widths = tuple(settings.widths[: len(settings.widths) - pooled])
        channels = settings.latent_channels
        fields = len(spec.fields)
        inputs = 2 * fields if settings.second_order else fields
        outputs = TERMS * fields if pooled else fields
        factor = 2 ** len(settings.widths)
        self.sides = grid_sides(spec)
        dimension = len(self.sides)
        self.periodic = axes_with("periodic", settings, dimension)
        self.latent_shape = (*(math.ceil(side / factor) for side in self.sides), channels)
        self.cells = tuple(side << len(widths) for side in self.latent_shape[:-1])
        self.padding = [] if pooled else [-side % factor for side in self.sides]
        self.to_grid = Interpolator(dimension, self.sides) if spec.grid and not pooled else None
        self.to_nodes = Interpolator(dimension, spec.space) if spec.grid and not pooled else None
        self.pooling = Pooling(spec.space, self.cells, self.periodic) if pooled else None
        # Without edges, convolutions could not tell one place from another, as a fixed source needs them to.
        self.position_embedding = (
            nn.Parameter(torch.zeros(self.latent_shape, dtype=torch.float32)) if self.periodic else None
        )
        layout = partial(CoderLayout, dimension, periodic=self.periodic, activation=settings.activation or "elu")
        self.encoder_layout = layout(inputs, channels, widths[::-1], is_decoder=False)
        self.decoder_layout = layout(channels, outputs, widths, is_decoder=True)
        self.encoder = ConvWeights(coder_weight_shapes(self.encoder_layout))
        self.decoder = ConvWeights(coder_weight_shapes(self.decoder_layout))
        with torch.no_grad():  # The points of a patch start equal, not as a chequerboard.
            tail = self.decoder.get_parameter("tail_weight").unflatten(0, (-1, outputs))
            tail[1:] = tail[0]
        snapshot = (*spec.space, fields)
        self.pod_decoder = (
            PodDecoder(settings.modes, math.prod(self.latent_shape), snapshot) if settings.modes else None
        )
        self.packed: dict[ConvWeights, PackedCoder] = {}

    def initialise(self, statistics: DataStatistics, scale: Callable[[np.ndarray], Tensor]) -> None:
        """Fills the interpolation tables and fits the POD decoder. The convolutions then learn what it leaves."""
        if self.to_grid and self.to_nodes:
            unclosed = [axis for axis in self.periodic if not statistics.is_closed(axis)]
            inward, outward = statistics.nodes.interpolations(self.sides, self.periodic, unclosed)
            self.to_grid.fill(inward)
            self.to_nodes.fill(outward)
        if self.pooling:
            periods = self.spec.periods or (None,) * len(self.sides)
            spans = [side / period if period else side - 1 for side, period in zip(self.sides, periods, strict=True)]
            self.pooling.fill((statistics.nodes.places * spans + 0.5) / 2 ** (self.spec.settings.pooled_levels or 0))
        if self.pod_decoder:
            tail = self.decoder.get_parameter("tail_weight").unflatten(0, (-1, self.decoder_layout.outputs))
            tail[:, : 2 * len(self.spec.fields)] = 0  # A pooled front stays, or its height would get no gradient.
            if self.spec.settings.cell_averages:
                self.encoder.get_parameter("tail_weight").zero_()
            u = scale(statistics.snapshots)
            self.pod_decoder.fit(u, self.encode(u, "auto").z)

    def freeze(self) -> None:
        self.packed = {
            self.encoder: PackedCoder(
                self.encoder.in_order(), self.encoder_layout, (*self.cells, self.encoder_layout.inputs)
            ),
            self.decoder: PackedCoder(self.decoder.in_order(), self.decoder_layout, self.latent_shape),
        }

    def encode(self, u: Tensor, backend: str) -> Encoding:
        return self.encode_averages(self.averages(u), backend)

    def averages(self, u: Tensor) -> Tensor:
        """Takes snapshots to the grid that the convolutions see, short of its padding."""
        return self.pooling.averages(u) if self.pooling else self.to_grid(u) if self.to_grid else u

    def encode_averages(self, averages: Tensor, backend: str) -> Encoding:
        """The penalty `anchor` is the root mean square of the encoder's correction to the latent cells' averages."""
        u = averages
        if missing := self.encoder_layout.inputs - u.shape[-1]:
            u = functional.pad(u, (0, missing))
        if any(self.padding):
            ends = [amount for padding in reversed(self.padding) for amount in (0, padding)]
            u = functional.pad(u.movedim(-1, 1), ends, mode="replicate").movedim(1, -1)
        z = self._coded(u, self.encoder, self.encoder_layout, backend)
        penalties = {}
        if self.spec.settings.cell_averages:
            penalties["anchor"] = vector_norm(z.flatten(1), dim=1) / math.prod(self.latent_shape) ** 0.5
            z = z + self._cell_averages(u)
        return Encoding(z if self.position_embedding is None else z + self.position_embedding, penalties)

    def decode(self, z: Tensor, backend: str) -> Tensor:
        u = self.decode_cells(z, backend)
        u = self.pooling.whole(u) if self.pooling else u
        u = u[(slice(None), *map(slice, self.sides))] if any(self.padding) else u
        u = self.to_nodes(u) if self.to_nodes else u
        return u + self.pod_decoder(z) if self.pod_decoder else u

    def decode_cells(self, z: Tensor, backend: str) -> Tensor:
        return self._coded(z, self.decoder, self.decoder_layout, backend)

    def decode_shifted(self, z: Tensor, nodes: Tensor, shifts: Shape, backend: str) -> Tensor:
        assert self.pooling is not None
        u = self.pooling.at(self.decode_cells(z, backend), self.pooling.stencil_of(nodes, shifts), at_once=True)
        return u + self.pod_decoder(z, self.pod_decoder.basis.flatten(1, -2)[:, nodes]) if self.pod_decoder else u

    def node_decoder(self, nodes: np.ndarray, backend: str) -> NodeDecoder:
        convolved = self._pooled_nodes(nodes, backend) if self.pooling else self._sparse_nodes(nodes, backend)
        basis = self.pod_decoder.basis.flatten(1, -2)[:, nodes] if self.pod_decoder else None

        def decode(z: Tensor) -> Tensor:
            u = convolved.decode(z)
            return u + self.pod_decoder(z, basis) if self.pod_decoder else u

        return NodeDecoder(decode, max(convolved.size, len(nodes) * self.decoder_layout.outputs))

    def cell_coder(self) -> CellCoder | None:
        return self if self.pooling else None

    def taped_values(self) -> int:
        """Each level keeps two images, and the finest has half the points of the grid along each side."""
        points = math.prod(self.latent_shape[:-1])
        growth = 2 ** len(self.sides)
        return sum(2 * width * points * growth**level for level, width in enumerate(self.decoder_layout.widths))

    def _pooled_nodes(self, nodes: np.ndarray, backend: str) -> NodeDecoder:
        pooling = self.pooling
        assert pooling is not None
        stencil = pooling.stencil_of(torch.as_tensor(nodes, device=next(self.parameters()).device))
        size = math.prod(self.cells) * self.decoder_layout.outputs
        return NodeDecoder(lambda z: pooling.at(self.decode_cells(z, backend), stencil, not is_traced(z)), size)

    def _sparse_nodes(self, nodes: np.ndarray, backend: str) -> NodeDecoder:
        points, to_nodes = self.to_nodes.restricted(nodes) if self.to_nodes else (nodes, None)
        indices = np.array(np.unravel_index(points, self.sides))
        sparse = SparseDecoder(self.decoder_layout, self.decoder.in_order(), self.latent_shape[:-1], indices, backend)
        return NodeDecoder(lambda z: to_nodes(sparse(z)) if to_nodes else sparse(z), sparse.size)

    def _coded(self, x: Tensor, weights: ConvWeights, layout: CoderLayout, backend: str) -> Tensor:
        if self.packed and covers(backend, x):
            return torch.from_numpy(self.packed[weights](x.numpy(force=True)))
        return coder(x, weights.in_order(), layout, backend)

    def _cell_averages(self, u: Tensor) -> Tensor:
        """Averages each field that has a latent channel over the latent cells. Channels beyond the fields are zero."""
        *grid, channels = self.latent_shape
        for axis, side in enumerate(grid, 1):  # One axis at a time is several times faster than all at once.
            u = u.unflatten(axis, (side, -1)).mean(axis + 1)
        return functional.pad(u, (0, channels - u.shape[-1]))
