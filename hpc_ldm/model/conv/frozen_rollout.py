"""Rollouts of a frozen convolutional model on the CPU, in one call of a kernel that also chooses the steps."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from hpc_ldm.kernels.cpu_queries import FieldWeights, OwnSteps, PackedDynamics
from hpc_ldm.model.conditions import Conditions
from hpc_ldm.model.tableau import DORMAND_PRINCE

if TYPE_CHECKING:
    from hpc_ldm.model.conv.dynamics import ConvDynamics

_PAIR_ORDER = 4
# The pair's estimate is that of its lower rule, and overstates the error of the rule that is taken.
_OVERSTATEMENT = 4.0


class FrozenConvRollout:
    """Prepares the kernel's arguments. It implements `FrozenRollout`."""

    def __init__(self, dynamics: "ConvDynamics", origin: Tensor) -> None:
        self._dynamics = dynamics
        field = FieldWeights(
            dynamics.kernel_weights(),
            dynamics.slope_indices,
            dynamics.periodic,
            list(dynamics.film.parameters()),
            len(dynamics.input_scaling.centre),
            dynamics.clock.table(),
        )
        anywhere = Conditions(torch.zeros(1, len(dynamics.scaling.ranges), dtype=torch.float64))
        state = dynamics.kernel_state(origin, anywhere)
        counted = torch.zeros_like(state)
        dynamics.latent_state(counted).fill_(1)
        # A fast start's steps are of second order in any scheme.
        is_coarse = dynamics.tableau.order < _PAIR_ORDER or bool(field.clock.fast_start)
        measure = (state.contiguous().numpy(), counted.contiguous().numpy())
        self.kernel = PackedDynamics(field, dynamics.tableau.rows, is_coarse, DORMAND_PRINCE, *measure)

    def __call__(self, start: Tensor, steps: OwnSteps, conditions: Conditions, rates: np.ndarray, group: int) -> Tensor:
        dynamics = self._dynamics
        pace = dynamics.scaling.pace(conditions.mu)
        inputs = conditions.inputs
        path = self.kernel(
            dynamics.kernel_state(start, conditions).numpy(force=True),
            pace.numpy(force=True) if isinstance(pace, Tensor) else np.full(len(start), pace),
            dynamics.film.constants(dynamics.modulating_parameters(conditions)).float().numpy(force=True),
            dynamics.input_scaling(inputs.values).numpy(force=True) if inputs else np.empty(0),
            steps,
            _OVERSTATEMENT * rates,
            1 / _OVERSTATEMENT,
            group,
        )
        return dynamics.latent_state(torch.from_numpy(path))
