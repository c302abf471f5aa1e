"""Encoder, latent dynamics and decoder together."""

import torch
from torch import Tensor, nn

from hpc_ldm.kernels.dispatch import rollout_backend
from hpc_ldm.model.conv.autoencoder import ConvAutoencoder
from hpc_ldm.model.conv.dynamics import ConvDynamics
from hpc_ldm.model.scaling import FieldScaling
from hpc_ldm.model.spec import ModelSpec


class LatentDynamicsModel(nn.Module):
    """Works on scaled snapshots; `scaling` converts."""

    def __init__(self, spec: ModelSpec, backend: str = "auto", seed: int = 0) -> None:
        super().__init__()
        self.spec = spec
        self.backend = backend
        self.scaling = FieldScaling(spec)
        with torch.random.fork_rng(devices=[]):  # the caller's random numbers stay as they were
            torch.default_generator.manual_seed(seed)
            self.autoencoder = ConvAutoencoder(spec)
            self.dynamics = ConvDynamics(spec, self.autoencoder.latent_shape[:-1])

    @property
    def device(self) -> torch.device:
        return self.scaling.centre.device

    def backend_in_use(self) -> str:
        """Raises if the back end was asked for by name and cannot serve this network."""
        start = next(self.parameters()).new_empty(0, *self.autoencoder.latent_shape)
        start = self.dynamics.kernel_state(start, start.new_empty(0, len(self.spec.parameters)))
        return rollout_backend(self.backend, start, self.spec.settings.channels, self.dynamics.tableau.rows)

    def weight_count(self) -> int:
        return sum(weight.numel() for weight in self.parameters())

    def encode(self, u: Tensor) -> Tensor:
        return self.autoencoder.encode(u, self.backend)[0]

    def decode(self, z: Tensor) -> Tensor:
        """Takes (batch, time, *grid, channel)."""
        return self.autoencoder.decode(z.flatten(0, 1), self.backend).unflatten(0, z.shape[:2])
