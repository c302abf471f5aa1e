"""A model opened up for the studies: its parts one by one, at any integration step."""

import numpy as np
import torch

from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel
from hpc_ldm.model.query import step_counts_for


class NumpyModel:
    """Takes and gives NumPy arrays of one trajectory, with snapshots in physical units."""

    def __init__(self, network: LatentDynamicsModel) -> None:
        self.network = network

    def encode(self, u: np.ndarray) -> np.ndarray:
        return self.network.encode(self.network.scaling(self._tensor(u))).numpy(force=True)

    def decode(self, z: np.ndarray) -> np.ndarray:
        return self.network.scaling.inverse(self.network.decode(self._tensor(z)[None])[0]).numpy(force=True)

    def path(self, u0: np.ndarray, t: np.ndarray, mu: np.ndarray, substeps: int | None = None) -> np.ndarray:
        """The latent states at `t`. Without `substeps`, it takes the steps that `predict` does."""
        network = self.network
        start, times, parameters = self._tensor(self.encode(u0[None])), self._tensor(t[None]), self._tensor(mu[None])
        counts = substeps or step_counts_for(times, network.spec.largest_step)
        return network.dynamics(start, times, parameters, counts, network.backend)[0].numpy(force=True)

    def scaled_parameters(self, mu: np.ndarray) -> np.ndarray:
        return self.network.dynamics.scaling(self._tensor(mu)).numpy(force=True)

    def _tensor(self, values: np.ndarray) -> torch.Tensor:
        return torch.tensor(np.ascontiguousarray(values), device=self.network.device)
