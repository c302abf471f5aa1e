"""Encoder, latent dynamics and decoder together."""

import torch
from torch import Tensor, nn

from hpc_ldm.errors import HpcLdmError
from hpc_ldm.kernels.dispatch import rollout_backend
from hpc_ldm.model.autoencoder import Autoencoder
from hpc_ldm.model.description import Description
from hpc_ldm.model.dynamics import Dynamics
from hpc_ldm.model.scaling import Scaling


class Network(nn.Module):
    """Works on scaled snapshots; `scaling` converts."""

    def __init__(self, description: Description, backend: str = "auto", seed: int = 0) -> None:
        super().__init__()
        settings = description.settings
        assert settings.widths is not None
        self.description = description
        self.backend = backend
        centre, radius = torch.tensor([(f.centre, f.radius) for f in description.fields], dtype=torch.float32).T
        self.scaling = Scaling(centre.contiguous(), radius)
        with torch.random.fork_rng(devices=[]):  # the caller's random numbers stay as they were
            torch.default_generator.manual_seed(seed)
            self.autoencoder = Autoencoder(
                description.space, len(centre), settings.latent_channels, settings.widths, settings.cell_averages
            )
            self.dynamics = Dynamics(description, self.autoencoder.latent_shape[:-1])

    @property
    def device(self) -> torch.device:
        return self.scaling.centre.device

    def backend_in_use(self) -> str:
        """Raises if the back end was asked for by name and cannot serve this network."""
        start = self.scaling.centre.new_empty(0, *self.autoencoder.latent_shape)
        if self.dynamics.ghosts:
            start = self.dynamics.ghosts.added(start)
        return rollout_backend(self.backend, start, self.description.settings.channels, self.dynamics.tableau.rows)

    def weight_count(self) -> int:
        return sum(weight.numel() for weight in self.parameters())

    def encode(self, u: Tensor) -> Tensor:
        return self.autoencoder.encode(u, self.backend)

    def decode(self, z: Tensor) -> Tensor:
        """Takes (batch, time, *grid, channel)."""
        return self.autoencoder.decode(z.flatten(0, 1), self.backend).unflatten(0, z.shape[:2])


def find_device(name: str | torch.device) -> torch.device:
    """ "auto" is a GPU where there is one."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
    except RuntimeError as error:
        raise HpcLdmError(f"{name!r} is not a device. Choose from: auto, cpu, cuda, cuda:N.") from error
    if device.type not in ("cpu", "cuda"):
        raise HpcLdmError(f"The device {name!r} is not supported. Choose from: auto, cpu, cuda, cuda:N.")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise HpcLdmError(f"There is no device {name!r}: PyTorch sees {torch.cuda.device_count()} GPUs. Use 'cpu'.")
    return device
