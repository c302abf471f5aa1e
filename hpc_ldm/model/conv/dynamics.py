"""The convolutional neural ODE."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from hpc_ldm.config.schema import AXES
from hpc_ldm.kernels import dispatch, reference
from hpc_ldm.kernels.shapes import Shape, vector_field_weight_shapes
from hpc_ldm.kernels.tables import indices
from hpc_ldm.model.base import FrozenRollout, LatentDynamics
from hpc_ldm.model.conditions import Conditions
from hpc_ldm.model.conv.film import Film
from hpc_ldm.model.conv.frozen_rollout import FrozenConvRollout
from hpc_ldm.model.conv.grid import axes_with
from hpc_ldm.model.conv.mirror_padding import MirrorPadding
from hpc_ldm.model.conv.source_channel import SourceChannel, with_constant_source
from hpc_ldm.model.conv.weights import ConvWeights
from hpc_ldm.model.scaling import ParameterScaling, Values
from hpc_ldm.model.spec import ModelSpec


class ConvDynamics(LatentDynamics):
    """dz/ds = pace(s, mu) conv(tanh(film(conv(tanh(film(conv(tanh(conv(z))))))))), where film is the modulation.

    That depends on s, mu and the inputs. The kernels see a larger state than z: it may have a source channel, and ghost
    points around the latent grid.
    """

    def __init__(self, spec: ModelSpec, latent_shape: Shape) -> None:
        super().__init__(spec, latent_shape)
        settings = spec.settings
        *grid, channels = latent_shape
        self.hidden_channels = settings.channels
        self.scaling = ParameterScaling(spec.parameters)
        self.periodic = axes_with("periodic", settings, len(grid))
        mirrored = axes_with("mirror", settings, len(grid))
        self.mirror_padding = MirrorPadding(grid, mirrored) if mirrored else None
        self.slope_indices = self.mirror_padding.slope_indices if self.mirror_padding else ()
        self.modulating = tuple(index for index, p in enumerate(spec.parameters) if p.scale not in AXES)
        self.source_channel = SourceChannel(spec, grid) if len(self.modulating) < len(spec.parameters) else None
        self.film = Film(settings, self.clock, len(self.modulating), len(spec.inputs))
        shapes = vector_field_weight_shapes(len(grid), channels, settings.channels)
        if self.source_channel:
            wider = vector_field_weight_shapes(len(grid), channels + 1, settings.channels)
            shapes = shapes | {"head_weight": wider["head_weight"]}
        self.convolutions = ConvWeights(shapes)

    def vector_field(self, z: Tensor, s: Tensor, conditions: Conditions) -> Tensor:
        state = self.kernel_state(z, conditions).movedim(-1, 1)
        modulation = self._modulation(s[:, None, None], conditions)[:, 0, 0]
        slope = reference.vector_field(state, modulation, self.kernel_weights(), self.periodic)
        pace = self.clock.pace(s[:, None]) * self.scaling.pace(conditions.mu)
        return self.latent_state(slope.movedim(1, -1)) * pace.to(z.dtype).view(-1, *[1] * (z.ndim - 1))

    def take_steps(self, start: Tensor, s: Tensor, ds: Tensor, conditions: Conditions, backend: str) -> Tensor:
        """One kernel call takes every step. The modulation does not depend on the state, so it is computed first."""
        stage_times = s[:, :1, None] if self.film.steady else self.stage_times(s, ds)
        path = dispatch.rollout(
            self.kernel_state(start, conditions),
            (self.clock.elapsed(s, ds) * self.scaling.pace(conditions.mu)).to(start.dtype),
            self._modulation(stage_times, conditions),
            self.kernel_weights(),
            self.tableau.rows,
            backend,
            self.slope_indices,
            self.periodic,
        )
        return self.latent_state(path)

    def frozen_rollout(self, origin: Callable[[], Tensor]) -> FrozenRollout:
        return FrozenConvRollout(self, origin())

    def backend_in_use(self, backend: str) -> str:
        start = next(self.parameters()).new_empty(0, *self.latent_shape)
        state = self.kernel_state(start, Conditions(start.new_empty(0, len(self.scaling.ranges))))
        return dispatch.rollout_backend(backend, state, self.hidden_channels, self.tableau.rows)

    def taped_values(self) -> int:
        """Each stage keeps two hidden images."""
        return len(self.tableau.b) * 2 * self.hidden_channels * math.prod(self.latent_shape[:-1])

    def slope_bound(self) -> float:
        """tanh is at most 1, so the last convolution's weights give the bound."""
        highest = torch.tensor([[parameter.high for parameter in self.scaling.ranges]], dtype=torch.float64)
        *_, weight, bias = self.convolutions.in_order()
        largest = (weight.abs().flatten(1).sum(1) + bias.abs()).max().item()
        pace = self.scaling.pace(highest) * self.clock.pace(highest.new_zeros(()))
        return float(pace) * largest / self.time_scale

    def kernel_state(self, z: Tensor, conditions: Conditions) -> Tensor:
        """Adds the source channel and the ghost points to (batch, *latent grid, channel)."""
        z = self.source_channel.added(z, conditions.mu) if self.source_channel else z
        return self.mirror_padding.added(z) if self.mirror_padding else z

    def latent_state(self, state: Values) -> Values:
        """Undoes `kernel_state`, whatever the leading axes."""
        state = self.mirror_padding.removed(state) if self.mirror_padding else state
        return state[..., :-1] if self.source_channel else state

    def kernel_weights(self) -> list[Tensor]:
        weights = self.convolutions.in_order()
        return with_constant_source(weights) if self.source_channel else weights

    def _modulation(self, stage_times: Tensor, conditions: Conditions) -> Tensor:
        mu = self.scaling(conditions.mu)[:, indices(self.modulating, stage_times)]
        return self.film(stage_times, mu, self.inputs_at(stage_times, conditions))
