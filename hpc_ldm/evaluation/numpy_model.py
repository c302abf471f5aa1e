"""A model as the studies use it: on one trajectory's NumPy arrays, and at any integration step."""

import numpy as np
import torch

from hpc_ldm.data.trajectory import Excerpt
from hpc_ldm.model.conditions import Conditions
from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel


class NumpyModel:
    """Wraps a model for NumPy arrays in physical units.

    A rollout starts from a trajectory's first snapshot, and goes through its times under its conditions.
    """

    def __init__(self, model: LatentDynamicsModel) -> None:
        self.model = model

    def predict(self, one: Excerpt, step_counts: int | np.ndarray | None = None) -> np.ndarray:
        """Returns (time, *space, field). Without `step_counts`, it is a user's query at the default tolerance."""
        tolerance = self.model.spec.tolerance if step_counts is None else 0.0
        return self.model.predict(*self._query(one), step_counts, tolerance=tolerance)[0].numpy(force=True)

    def latent_path(self, one: Excerpt) -> np.ndarray:
        """Returns (time, *latent grid, channel)."""
        return self.model.latent_path(*self._query(one), self.model.spec.tolerance)[0].numpy(force=True)

    def decode(self, z: np.ndarray) -> np.ndarray:
        """Takes (snapshot, *latent grid, channel) to (snapshot, *space, field)."""
        return self.model.decode(self._tensor(z)).numpy(force=True)

    def reconstruct(self, u: np.ndarray) -> np.ndarray:
        """Encodes snapshots (snapshot, *space, field) and decodes them again."""
        return self.model.decode(self.model.encode(self._tensor(u))).numpy(force=True)

    def _query(self, one: Excerpt) -> tuple[torch.Tensor, torch.Tensor, Conditions]:
        return self._tensor(one.u[:1]), self._tensor(one.t[None]), Conditions.of([one], self.model.device)

    def _tensor(self, values: np.ndarray) -> torch.Tensor:
        return torch.tensor(np.ascontiguousarray(values), device=self.model.device)
