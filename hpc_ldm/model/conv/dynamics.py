"""The parameterised neural ODE."""

import numpy as np
import torch
from torch import Tensor, nn

from hpc_ldm.config.schema import AXES
from hpc_ldm.kernels.dispatch import rollout
from hpc_ldm.kernels.shapes import Shape, vector_field_weight_shapes
from hpc_ldm.model.conv.film import Film
from hpc_ldm.model.conv.mirror_padding import MirrorPadding
from hpc_ldm.model.conv.source_channel import SourceChannel, with_constant_source
from hpc_ldm.model.conv.weights import ConvWeights
from hpc_ldm.model.scaling import ParameterScaling
from hpc_ldm.model.spec import ModelSpec, axes_with
from hpc_ldm.model.tableau import TABLEAUX

# Steps of all samples in one kernel call. It bounds the memory of the modulation and of unwanted states.
_STEPS_PER_CALL = 16384


class ConvDynamics(nn.Module):
    def __init__(self, spec: ModelSpec, grid: Shape) -> None:
        super().__init__()
        settings = spec.settings
        assert settings.time_scale is not None and settings.latent_channels is not None
        self.first_time, self.time_scale = spec.first_time, settings.time_scale
        self.tableau = TABLEAUX[settings.scheme]
        self.scaling = ParameterScaling(spec.parameters)
        mirrored, self.periodic = axes_with("mirror", settings, len(grid)), axes_with("periodic", settings, len(grid))
        self.ghosts = MirrorPadding(grid, mirrored) if mirrored else None
        self.modulating = [index for index, p in enumerate(spec.parameters) if p.scale not in AXES]
        self.source_channel = SourceChannel(spec, grid) if len(self.modulating) < len(spec.parameters) else None
        self.film = Film(settings, len(self.modulating))
        shapes = vector_field_weight_shapes(len(grid), settings.latent_channels, settings.channels)
        marked = vector_field_weight_shapes(len(grid), settings.latent_channels + 1, settings.channels)
        self.convolutions = ConvWeights(
            shapes | {"head_weight": marked["head_weight"]} if self.source_channel else shapes
        )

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

    def kernel_state(self, state: Tensor, mu: Tensor) -> Tensor:
        """With the source_channel and the ghosts."""
        state = self.source_channel.added(state, mu) if self.source_channel else state
        return self.ghosts.added(state) if self.ghosts else state

    def _integrate(self, start: Tensor, time: Tensor, dt: Tensor, mu: Tensor, backend: str) -> Tensor:
        if self.film.steady:
            stage_times = time[:, :1, None]
        else:
            stage_times = torch.addcmul(time[..., None], dt[..., None], dt.new_tensor(self.tableau.c))
        weights = self.convolutions.in_order()
        path = rollout(
            self.kernel_state(start, mu),
            (dt * self.scaling.pace(mu)).to(start.dtype),
            self.film(stage_times, self.scaling(mu)[:, self.modulating]),
            with_constant_source(weights) if self.source_channel else weights,
            self.tableau.rows,
            backend,
            self.ghosts.slope_indices if self.ghosts else (),
            self.periodic,
        )
        path = self.ghosts.removed(path) if self.ghosts else path
        return path[..., :-1] if self.source_channel else path
