"""The parameterised neural ODE."""

import numpy as np
import torch
from torch import Tensor, nn

from hpc_ldm.kernels.dispatch import rollout
from hpc_ldm.kernels.shapes import Shape, field_weight_shapes
from hpc_ldm.model.description import Description
from hpc_ldm.model.ghosts import Ghosts
from hpc_ldm.model.modulation import Modulation
from hpc_ldm.model.scaling import ParameterScaling
from hpc_ldm.model.tableau import TABLEAUX
from hpc_ldm.model.weights import Weights

# Steps of all samples in one kernel call. It bounds the memory of the modulation and of unwanted states.
_STEPS_PER_CALL = 16384


class Dynamics(nn.Module):
    def __init__(self, description: Description, grid: Shape) -> None:
        super().__init__()
        settings = description.settings
        assert settings.time_scale is not None
        self.first_time, self.time_scale = description.first_time, settings.time_scale
        self.tableau = TABLEAUX[settings.scheme]
        self.scaling = ParameterScaling(description.parameters)
        self.ghosts = Ghosts(grid) if settings.boundary == "mirror" else None
        self.modulation = Modulation(settings, len(description.parameters))
        self.field = Weights(field_weight_shapes(len(description.space), settings.latent_channels, settings.channels))

    def forward(self, start: Tensor, t: Tensor, mu: Tensor, substeps: int | np.ndarray, backend: str) -> Tensor:
        """The latent states (batch, time, *grid, channel) at t (batch, time), taking `substeps` between
        neighbouring times. t and mu are physical and float64: float32 would merge close times."""
        time = (t - self.first_time) / self.time_scale
        counts = np.broadcast_to(substeps, t.shape[1] - 1)
        ends = np.cumsum(counts)
        total = int(counts.sum())
        pieces, state = [start[:, None]], start
        chunk = max(1, _STEPS_PER_CALL // max(1, len(start)))
        for first in range(0, total, chunk):
            steps = np.arange(first, min(first + chunk, total))
            interval = np.searchsorted(ends, steps, side="right")
            remaining = ends[interval] - steps  # in this interval, this step included
            dt = time.diff()[:, interval] / time.new_tensor(counts[interval])
            step_start = time[:, interval + 1] - dt * time.new_tensor(remaining)
            path = self._integrate(state, step_start, dt, mu, backend)
            arrivals = np.flatnonzero(remaining == 1) + 1
            pieces.append(path[:, 1:] if len(arrivals) == len(steps) else path[:, arrivals])
            state = path[:, -1]
        return torch.cat(pieces, 1)

    def _integrate(self, start: Tensor, time: Tensor, dt: Tensor, mu: Tensor, backend: str) -> Tensor:
        if self.modulation.steady:
            stage_times = time[:, :1, None]
        else:
            stage_times = torch.addcmul(time[..., None], dt[..., None], dt.new_tensor(self.tableau.c))
        modulation = self.modulation(stage_times, self.scaling(mu))
        shared = (
            (dt * self.scaling.pace(mu)).to(start.dtype),
            modulation,
            self.field.in_order(),
            self.tableau.rows,
            backend,
        )
        if self.ghosts is None:
            return rollout(start, *shared)
        return self.ghosts.removed(rollout(self.ghosts.added(start), *shared, self.ghosts.sources))
