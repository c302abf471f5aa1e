"""What drives a trajectory, apart from its initial state."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hpc_ldm.data.trajectory import Trajectory


@dataclass(frozen=True)
class Conditions:
    """The conditions of a batch of rollouts. They travel as one value, so that only the dynamics look inside."""

    mu: Tensor  # The parameters are (batch, parameter), in physical units and in float64.

    @staticmethod
    def of(trajectories: Sequence[Trajectory], device: torch.device) -> "Conditions":
        """Gathers the conditions under which these trajectories were simulated."""
        return Conditions(torch.from_numpy(np.stack([one.mu for one in trajectories])).to(device))

    def rows(self, index: slice | Tensor) -> "Conditions":
        """Picks the conditions of some of the rollouts."""
        return Conditions(self.mu[index])
