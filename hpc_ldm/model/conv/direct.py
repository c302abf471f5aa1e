"""One query of a frozen convolutional model in NumPy. PyTorch's overhead would be half of its time."""

import numpy as np
import torch

from hpc_ldm.kernels.cpu_queries import OwnSteps
from hpc_ldm.model.base import Autoencoder, DirectQuery, FrozenRollout, LatentDynamics
from hpc_ldm.model.conv.autoencoder import ConvAutoencoder
from hpc_ldm.model.scaling import FieldScaling


def direct_query(
    autoencoder: Autoencoder, dynamics: LatentDynamics, rollout: FrozenRollout | None
) -> DirectQuery | None:
    """Only a model whose convolutions see the snapshots as they are has one. The others take longer anyway."""
    assert isinstance(autoencoder, ConvAutoencoder)
    spec = autoencoder.spec
    is_plain = autoencoder.cells == spec.space and not (spec.grid or spec.inputs or spec.settings.second_order)
    return _Direct(autoencoder, rollout) if rollout and is_plain and not autoencoder.pod_decoder else None


class _Direct:
    """The same operations as `ConvAutoencoder` and `FieldScaling`, on arrays."""

    def __init__(self, autoencoder: ConvAutoencoder, rollout: FrozenRollout) -> None:
        self._rollout = rollout
        self._encoder = autoencoder.packed[autoencoder.encoder]
        self._decoder = autoencoder.packed[autoencoder.decoder]
        self._scaling = FieldScaling(autoencoder.spec)
        self._centre = self._scaling.centre.numpy()
        self._radius = self._scaling.radius.numpy()
        *grid, channels = autoencoder.latent_shape
        self._averaged = min(channels, len(self._centre)) if autoencoder.spec.settings.cell_averages else 0
        self._by_cell = [size for side in grid for size in (side, autoencoder.cells[0] // grid[0])]
        embedding = autoencoder.position_embedding
        self._embedding = np.float32(0) if embedding is None else embedding.numpy(force=True)

    def path(self, u0: np.ndarray, steps: OwnSteps, mu: np.ndarray, tolerance: float) -> np.ndarray:
        u = ((u0 - self._centre) / self._radius).astype(np.float32, copy=False)
        z = self._encoder(u[None])
        if self._averaged:
            cells = u[..., : self._averaged].reshape(*self._by_cell, -1)
            z[0, ..., : self._averaged] += cells.mean(tuple(range(1, cells.ndim, 2)), np.float64)
        return self._rollout(z + self._embedding, steps, mu[None], None, tolerance, 1)[0]

    def decode(self, z: np.ndarray) -> np.ndarray:
        return self._scaling.inverse(torch.from_numpy(self._decoder(z))).numpy()
