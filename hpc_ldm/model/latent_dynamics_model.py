"""The one place that encodes, integrates and decodes."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from hpc_ldm.data.time_steps import steps_between
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.kernels.derivatives import plain_values
from hpc_ldm.model.conditions import Conditions
from hpc_ldm.model.constraints import Constraints
from hpc_ldm.model.data_statistics import DataStatistics
from hpc_ldm.model.integration import Steps
from hpc_ldm.model.kinds import KINDS
from hpc_ldm.model.pieces import concatenated, piece_size
from hpc_ldm.model.readout import Readout
from hpc_ldm.model.scaling import FieldScaling
from hpc_ldm.model.spec import ModelSpec

MOST_STEPS = 10_000_000
_ALL = slice(None)
_ROLLOUTS_A_PIECE = 256  # A piece of a query has at most so many.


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
        assert spec.settings.kind is not None
        self.kind = KINDS[spec.settings.kind]
        self.spec = spec
        self.backend = backend
        self.scaling = FieldScaling(spec)
        with torch.random.fork_rng(devices=[]):  # The caller's random numbers stay as they were.
            torch.default_generator.manual_seed(seed)
            self.autoencoder = self.kind.autoencoder(spec)
            self.dynamics = self.kind.dynamics(spec, self.autoencoder.latent_shape)
        self.constraints = Constraints(spec)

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
        if self.constraints.conserves:
            self.constraints.weights.copy_(torch.from_numpy(statistics.integrals.weights))

    def forward(
        self,
        given: Tensor,
        t: Tensor,
        conditions: Conditions,
        step_counts: Steps | None = None,
        decode_at: Tensor | slice | None = _ALL,
        extra: Tensor | None = None,
        slopes: Tensor | None = None,
    ) -> ForwardPass:
        """Encodes, integrates and decodes, with one call each of the encoder and the decoder.

        given        (batch or 1, given, *space, field): the state at t[:, 0], then any that are only encoded
        t            (batch, time), in float64
        step_counts  the steps from each time to the next; by default those of `default_steps`
        decode_at    (batch, decoded time) indices into `t`, a slice of it, or None to decode nothing
        extra        (extra, *space, field): snapshots that are encoded and decoded again, without a rollout
        slopes       like `given`: its slopes in the data's time, which training gives a model of second order
        """
        count = given.shape[:2].numel()
        scaled = self.scaling(_joined(given.flatten(0, 1), extra))
        if slopes is not None:
            slopes = (slopes.flatten(0, 1) / self.scaling.radius * self.dynamics.time_scale).to(scaled.dtype)
            scaled = torch.cat([scaled, _joined(slopes, torch.zeros_like(scaled[count:]))], -1)
        encoding = self.autoencoder.encode(scaled, self.backend)
        z, extra_states = (encoding.z, None) if extra is None else encoding.z.split([count, len(extra)])
        encodings = z.unflatten(0, given.shape[:2])

        if step_counts is None:
            step_counts = self.default_steps(t)[0]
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

    def predict(
        self,
        u0: Tensor,
        t: Tensor,
        conditions: Conditions,
        step_counts: int | np.ndarray | None = None,
        readout: Readout | None = None,
        kept: np.ndarray | None = None,
    ) -> Tensor:
        """Returns physical snapshots (batch, time, *space, field), from the states u0 (batch or 1, *space, field).

        A `readout` may give something else for each snapshot, and `kept` picks some of the times by their numbers.
        """
        readout = readout or self.whole_field()
        paths = self._paths(u0, t, conditions, step_counts, readout.start(u0))
        paths = (path if kept is None else path[:, kept] for path in paths)
        shape = t.shape if kept is None else (len(t), len(kept))
        pieces = readout.pieces(paths, u0.to(self.scaling.centre.dtype))
        return concatenated(pieces, math.prod(shape)).unflatten(0, shape)

    def whole_field(self) -> Readout:
        return Readout(self.decode, self.constraints, (*self.spec.space, len(self.spec.fields)))

    def latent_path(self, u0: Tensor, t: Tensor, conditions: Conditions) -> Tensor:
        """Returns the latent states (batch, time, *latent shape) behind `predict`."""
        return concatenated(self._paths(u0, t, conditions, None), len(t)).contiguous()

    def default_steps(self, t: Tensor) -> tuple[np.ndarray | None, int]:
        """Returns the `step_counts` of a query at the times t (batch, time), and its longest rollout's steps.

        A model of format version 1 has no grid of its own, and divides the query's gaps.
        """
        times = plain_values(_distinct_rows(t)).reshape(-1, t.shape[1])
        counts = None
        with np.errstate(over="ignore", invalid="ignore"):
            if self.dynamics.grid:
                ends = self.dynamics.grid.number_at.of_array(self.dynamics.latent_time(times[:, [0, -1]]))
                total = (ends[:, 1] - ends[:, 0]).max(initial=0.0)
                total = np.maximum(total, t.shape[1] - 1) if self.spec.inputs else total
            else:
                counts = steps_between(times, self.spec.largest_step)
                total = counts.sum()
        if not total <= MOST_STEPS:
            raise HpcLdmError(
                f"These times take {total:.3g} steps of at most {self.spec.largest_step:.3g}, and the limit is "
                f"{MOST_STEPS:,}. Check their units, or ask for a shorter span."
            )
        return None if counts is None else counts.astype(np.int64), math.ceil(total)

    def encode(self, u: Tensor) -> Tensor:
        """Takes physical snapshots (batch, *space, field) to latent states (batch, *latent shape)."""
        return self.autoencoder.encode(self.scaling(u), self.backend).z

    def decode(self, z: Tensor) -> Tensor:
        """Takes latent states (batch, *latent shape) to physical snapshots (batch, *space, field), unconstrained."""
        return self.scaling.inverse(self.autoencoder.decode(z, self.backend))

    def _paths(
        self,
        u0: Tensor,
        t: Tensor,
        conditions: Conditions,
        step_counts: int | np.ndarray | None,
        start: Tensor | None = None,
    ) -> Iterator[Tensor]:
        """Yields the latent paths of a few rollouts at a time, so that time and memory follow the batch.

        A `start` is the encoding of a lone u0.
        """
        counts, steps = self.default_steps(t) if step_counts is None else (step_counts, 0)
        # Rollouts at different times keep each other's steps too.
        states = t.shape[1] if len(_distinct_rows(t)) == 1 else max(t.shape[1], steps)
        size = min(_ROLLOUTS_A_PIECE, piece_size(states * math.prod(self.latent_shape)))
        if len(u0) > 1:
            size = min(size, piece_size(u0.shape[1:].numel()))
        for first in range(0, max(1, len(t)), size):
            rows = slice(first, first + size)
            if start is not None:
                starts = start.expand(len(t[rows]), *self.latent_shape)
                yield self.dynamics.rollout(starts, t[rows], conditions.rows(rows), counts, self.backend)
                continue
            given = u0 if len(u0) == 1 else u0[rows]
            yield self(given[:, None], t[rows], conditions.rows(rows), counts, decode_at=None).path


def _distinct_rows(t: Tensor) -> Tensor:
    """Returns one row of times that a whole batch shares."""
    return t[:1] if t.stride(0) == 0 else t


def _joined(rows: Tensor, extra: Tensor | None) -> Tensor:
    return rows if extra is None else torch.cat([rows, extra])
