"""The modal model's encoder and decoder."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from hpc_ldm.model.base import Autoencoder, Encoding, NodeDecoder
from hpc_ldm.model.data_statistics import DataStatistics
from hpc_ldm.model.modal.reduction import reduction_of
from hpc_ldm.model.modal.terms import Terms
from hpc_ldm.model.projection import Projection
from hpc_ldm.model.scaling import FieldScaling
from hpc_ldm.model.spec import ModelSpec


class PodAutoencoder(Autoencoder):
    """z = modes @ (u - origin) / size, and u = origin + size z @ modes. It has no weights to train.

    The latent grid is one point. Under `model.second_order`, the coordinates' slopes follow them there.
    """

    origin: Tensor
    modes: Tensor
    size: Tensor

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec)
        terms = Terms.of(spec)
        self.latent_shape = (1, terms.size)
        self._snapshot = (*spec.space, len(spec.fields))
        values = math.prod(self._snapshot)
        self.register_buffer("origin", torch.zeros(values, dtype=torch.float32))
        self.register_buffer("modes", torch.zeros(terms.modes, values, dtype=torch.float32))
        self.register_buffer("size", torch.ones((), dtype=torch.float32))

    def initialise(self, statistics: DataStatistics, scale: Callable[[np.ndarray], Tensor]) -> None:
        """Modes beyond the data's rank stay zero."""
        projection = reduction_of(self.spec, statistics).projection
        modes = torch.from_numpy(projection.modes[: len(self.modes)]).flatten(1)
        self.modes[: len(modes)] = modes
        self.origin.copy_(scale(projection.origin).flatten())
        self.size.fill_(projection.size)

    def encode(self, u: Tensor, backend: str) -> Encoding:
        fields = self._snapshot[-1]
        z = (u[..., :fields].flatten(1) - self.origin) @ self.modes.T
        if self.spec.settings.second_order:
            slopes = u[..., fields:].flatten(1) @ self.modes.T if u.shape[-1] > fields else torch.zeros_like(z)
            z = torch.cat([z, slopes], 1)
        return Encoding((z / self.size)[:, None])

    def decode(self, z: Tensor, backend: str) -> Tensor:
        return self._combined(z, self.origin, self.modes).unflatten(1, self._snapshot)

    def node_decoder(self, nodes: np.ndarray, backend: str) -> NodeDecoder:
        fields = self._snapshot[-1]
        columns = (fields * nodes[:, None] + np.arange(fields)).ravel()
        origin, modes = (values[..., columns] for values in (self.origin, self.modes))
        return NodeDecoder(lambda z: self._combined(z, origin, modes).unflatten(1, (-1, fields)), len(columns))

    def projection(self) -> Projection:
        scaling = FieldScaling(self.spec)
        centre, radius = (values.double().numpy() for values in (scaling.centre, scaling.radius))
        origin = centre + radius * self.origin.numpy(force=True).reshape(-1, len(radius))
        return Projection(origin, radius, self.modes.numpy(force=True).reshape(-1, *origin.shape), self.size.item())

    def taped_values(self) -> int:
        return len(self.modes)

    def _combined(self, z: Tensor, origin: Tensor, modes: Tensor) -> Tensor:
        return torch.addmm(origin, self.size * z[:, 0, : len(modes)], modes)
