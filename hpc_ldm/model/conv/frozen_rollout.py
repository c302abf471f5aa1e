"""Rollouts of a frozen convolutional model on the CPU, in one call of a kernel that also chooses the steps."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from hpc_ldm.kernels.cpu_queries import Allowance, FieldWeights, OwnSteps, PackedDynamics
from hpc_ldm.model.conditions import Conditions
from hpc_ldm.model.tableau import DORMAND_PRINCE

if TYPE_CHECKING:
    from hpc_ldm.model.conv.dynamics import ConvDynamics

_PAIR_ORDER = 4
# The pair's estimate is that of its lower rule, and overstates the error of the rule that is taken.
_OVERSTATEMENT = 8.0


class FrozenConvRollout:
    """The convolutional model's `FrozenRollout`, which turns a query's arrays into the kernel's arguments."""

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
        self._parameters = dynamics.scaling.for_arrays()
        self._modulating = np.array(dynamics.modulating, int)
        self._takes_them_as_they_are = dynamics.modulating and dynamics.film.settings.parameter_input == "scaled"
        points = torch.arange(origin[..., 0].numel()).view_as(origin[..., :1])
        self._images = (dynamics.mirror_padding.added(points) if dynamics.mirror_padding else points).numpy()[0, ..., 0]
        anywhere = Conditions(torch.zeros(1, len(dynamics.scaling.ranges), dtype=torch.float64))
        state = dynamics.kernel_state(origin, anywhere)
        counted = torch.zeros_like(state)
        dynamics.latent_state(counted).fill_(1)
        # A fast start's steps are of second order in any scheme.
        is_coarse = dynamics.tableau.order < _PAIR_ORDER or bool(field.clock.fast_start)
        measure = (state.contiguous().numpy(), counted.contiguous().numpy())
        self.kernel = PackedDynamics(field, dynamics.tableau.rows, is_coarse, DORMAND_PRINCE, *measure)

    @np.errstate(over="ignore")  # The caller explains a result that is not finite.
    def __call__(
        self,
        start: np.ndarray,
        steps: OwnSteps,
        mu: np.ndarray,
        inputs: np.ndarray | None,
        tolerance: float,
        group: int,
    ) -> np.ndarray:
        dynamics = self._dynamics
        constants = self._parameters(mu)[:, self._modulating]
        if not self._takes_them_as_they_are:
            constants = dynamics.film.constants(torch.from_numpy(constants)).numpy()
        if dynamics.source_channel:
            start = dynamics.source_channel.added(torch.tensor(start), torch.tensor(mu)).numpy()
        path = self.kernel(
            start.reshape(len(start), -1, start.shape[-1]).take(self._images, 1),
            np.broadcast_to(dynamics.scaling.pace(mu), (len(mu), 1)),
            constants.astype(np.float32),
            np.empty(0) if inputs is None else dynamics.input_scaling(torch.tensor(inputs)).numpy(),
            steps,
            Allowance(_OVERSTATEMENT * tolerance, tolerance, dynamics.clock.trained_span),
            group,
        )
        return np.ascontiguousarray(dynamics.latent_state(path))
