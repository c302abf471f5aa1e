"""What drives a trajectory, apart from its initial state."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self

import numpy as np
import torch
from torch import Tensor

from hpc_ldm.data.signals import Signal, stacked


class Driven(Protocol):
    """Anything that has one simulation's parameters and inputs."""

    @property
    def mu(self) -> np.ndarray: ...
    @property
    def signal(self) -> Signal | None: ...


class Inputs(NamedTuple):
    """The signals of a batch of rollouts, in physical units and in float64. They are linear between their rows."""

    t: Tensor  # (batch, row), in the data's time
    values: Tensor  # (batch, row, input)

    @staticmethod
    def steady(values: Tensor) -> "Inputs":
        """Holds each sample's inputs (batch, input) at all times."""
        return Inputs(values.new_zeros(len(values), 1), values[:, None])


@dataclass(frozen=True)
class Conditions:
    """The conditions of a batch of rollouts. They travel as one value, so that only the dynamics look inside."""

    mu: Tensor  # The parameters are (batch, parameter), in physical units and in float64.
    inputs: Inputs | None = None

    @staticmethod
    def of(runs: Sequence[Driven], device: torch.device | str) -> "Conditions":
        """Gathers the conditions under which these runs were simulated."""
        mu = torch.from_numpy(np.stack([one.mu for one in runs])).to(device)
        parts = zip(*(one.signal for one in runs if one.signal), strict=True)
        tensors = [torch.from_numpy(stacked(arrays)).to(device) for arrays in parts]
        return Conditions(mu, Inputs(*tensors) if tensors else None)

    def rows(self, index: slice | Tensor) -> Self:
        """Picks the conditions of some of the rollouts."""
        inputs = self.inputs and Inputs(self.inputs.t[index], self.inputs.values[index])
        return replace(self, mu=self.mu[index], inputs=inputs)
