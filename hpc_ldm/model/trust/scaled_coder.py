"""The autoencoder on NumPy arrays, and the sizes that every indicator is measured in."""

import math

import numpy as np
import torch

from hpc_ldm.kernels.derivatives import plain_values
from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel
from hpc_ldm.model.pieces import piece_size


class ScaledCoder:
    """Encodes and decodes scaled snapshots (snapshot, node, field), with latent states (snapshot, latent number)."""

    def __init__(self, model: LatentDynamicsModel) -> None:
        self._model = model
        spec = model.spec
        self._snapshot = (*spec.space, len(spec.fields))
        self.piece = piece_size(math.prod(self._snapshot))  # So many snapshots are held at a time.
        self.is_projection = model.autoencoder.projection() is not None
        self.centre = plain_values(model.scaling.centre)
        self.radius = plain_values(model.scaling.radius)
        self.varies = plain_values(model.scaling.spread) > 0  # Any other field comes back as a constant.
        self.zero_levels = self.scaled(np.array([field.zero_level for field in spec.fields], spec.precision))[0, 0]

    def scaled(self, u: np.ndarray) -> np.ndarray:
        """Takes physical snapshots, or one value for each field."""
        values = ((u - self.centre) / self.radius).astype(np.float32, copy=False)
        return values.reshape(len(u) if u.ndim > 1 else 1, -1, len(self.centre))

    def encode(self, u: np.ndarray) -> np.ndarray:
        model = self._model
        snapshots = torch.from_numpy(u.reshape(-1, *self._snapshot)).to(model.device)
        return model.autoencoder.encode(snapshots, model.backend).z.numpy(force=True).reshape(len(u), -1)

    def decode(self, z: np.ndarray) -> np.ndarray:
        model = self._model
        states = torch.from_numpy(z.astype(np.float32).reshape(-1, *model.latent_shape)).to(model.device)
        u = model.autoencoder.decode(states, model.backend).numpy(force=True).reshape(len(z), -1, len(self.centre))
        return u if self.varies.all() else np.where(self.varies, u, np.float32(0))


def root_mean_square(u: np.ndarray) -> np.ndarray:
    """Takes (snapshot, node, field) to (snapshot, field), in float64."""
    rows = u.transpose(0, 2, 1)
    return np.sqrt((rows[:, :, None] @ rows[..., None])[..., 0, 0] / np.float64(u.shape[1]))


def lengths(z: np.ndarray) -> np.ndarray:
    """Returns the Euclidean norms along the last axis."""
    return np.sqrt(np.einsum("...i,...i->...", z, z), dtype=np.float64)
