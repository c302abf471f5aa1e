"""The one place that encodes, integrates and decodes."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from hpc_ldm.model.conditions import Conditions
from hpc_ldm.model.data_statistics import DataStatistics
from hpc_ldm.model.kinds import KINDS
from hpc_ldm.model.query import step_counts_for
from hpc_ldm.model.scaling import FieldScaling
from hpc_ldm.model.spec import ModelSpec

_ALL = slice(None)


@dataclass(frozen=True)
class ForwardPass:
    """What one pass through the model gives.

    encodings  (batch, given, *latent shape), of the given snapshots
    path       (batch, time, *latent shape)
    penalties  the autoencoder's, each with an entry for every snapshot that was encoded
    decoded    (snapshot, *space, field), scaled: each sample's decoded times in turn, and then the extra snapshots
    """

    encodings: Tensor
    path: Tensor
    penalties: Mapping[str, Tensor]
    decoded: Tensor | None


class LatentDynamicsModel(nn.Module):
    """u(t) = decode(z(t)), where dz/dt = f(t, z; conditions) and z(t0) = encode(u(t0)).

    The spec's `model.kind` chooses the autoencoder and the dynamics. Snapshots come in physical units. The names
    and the order of the modules' attributes are stored in files, so changing either needs a migration.
    """

    def __init__(self, spec: ModelSpec, backend: str = "auto", seed: int = 0) -> None:
        super().__init__()
        kind = KINDS[spec.settings.kind]
        self.spec = spec
        self.backend = backend
        self.scaling = FieldScaling(spec)
        with torch.random.fork_rng(devices=[]):  # The caller's random numbers stay as they were.
            torch.default_generator.manual_seed(seed)
            self.autoencoder = kind.autoencoder(spec)
            self.dynamics = kind.dynamics(spec, self.autoencoder.latent_shape)

    @property
    def device(self) -> torch.device:
        return self.scaling.centre.device

    @property
    def latent_shape(self) -> tuple[int, ...]:
        return self.autoencoder.latent_shape

    def weight_count(self) -> int:
        return sum(weight.numel() for weight in self.parameters())

    def backend_in_use(self) -> str:
        """Names the back end of the rollouts. Raises if one that was asked for by name cannot serve this model."""
        return self.dynamics.backend_in_use(self.backend)

    @torch.no_grad()
    def initialise(self, statistics: DataStatistics) -> None:
        """Starts a new model's weights from the training set, on the CPU."""
        self.autoencoder.initialise(statistics, lambda u: self.scaling(torch.from_numpy(u)))
        self.dynamics.initialise(statistics, lambda u: self.encode(torch.from_numpy(u)))

    def forward(
        self,
        given: Tensor,
        t: Tensor,
        conditions: Conditions,
        step_counts: int | np.ndarray | None = None,
        decode_at: Tensor | slice | None = _ALL,
        extra: Tensor | None = None,
    ) -> ForwardPass:
        """Encodes, integrates and decodes, with one call each of the encoder and the decoder.

        given        (batch or 1, given, *space, field): the state at t[:, 0], then any that are only encoded
        t            (batch, time), in float64
        step_counts  the steps from each time to the next; by default the fewest that the spec's largest step allows
        decode_at    (batch, decoded time) indices into `t`, a slice of it, or None to decode nothing
        extra        (extra, *space, field): snapshots that are encoded and decoded again, without a rollout
        """
        count = given.shape[:2].numel()
        encoding = self.autoencoder.encode(self.scaling(_joined(given.flatten(0, 1), extra)), self.backend)
        z, extra_states = (encoding.z, None) if extra is None else encoding.z.split([count, len(extra)])
        encodings = z.unflatten(0, given.shape[:2])

        if step_counts is None:
            step_counts = step_counts_for(t, self.spec.largest_step)
        start = encodings[:, 0]
        if len(start) != len(t):
            start = start.expand(len(t), *self.latent_shape)
        path = self.dynamics.rollout(start, t, conditions, step_counts, self.backend)

        decoded = None
        if decode_at is not None:
            samples = _ALL if isinstance(decode_at, slice) else torch.arange(len(path), device=path.device)[:, None]
            states = path[samples, decode_at].flatten(0, 1)
            decoded = self.autoencoder.decode(_joined(states, extra_states), self.backend)
        return ForwardPass(encodings, path, encoding.penalties, decoded)

    def predict(self, u0: Tensor, t: Tensor, conditions: Conditions, step_counts: int | None = None) -> Tensor:
        """Returns physical snapshots (batch, time, *space, field), from the states u0 (batch or 1, *space, field)."""
        return self.scaling.inverse(self(u0[:, None], t, conditions, step_counts).decoded.unflatten(0, t.shape))

    def latent_path(self, u0: Tensor, t: Tensor, conditions: Conditions) -> Tensor:
        """Returns the latent states (batch, time, *latent shape) behind `predict`."""
        return self(u0[:, None], t, conditions, decode_at=None).path

    def encode(self, u: Tensor) -> Tensor:
        """Takes physical snapshots (batch, *space, field) to latent states (batch, *latent shape)."""
        return self.autoencoder.encode(self.scaling(u), self.backend).z

    def decode(self, z: Tensor) -> Tensor:
        """Takes latent states (batch, *latent shape) to physical snapshots (batch, *space, field)."""
        return self.scaling.inverse(self.autoencoder.decode(z, self.backend))


def _joined(rows: Tensor, extra: Tensor | None) -> Tensor:
    return rows if extra is None else torch.cat([rows, extra])
