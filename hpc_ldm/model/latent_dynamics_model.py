"""The one place that encodes, integrates and decodes."""

import math
from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor, nn

from hpc_ldm.config.schema import ModelSettings
from hpc_ldm.data.time_steps import steps_between
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.kernels.cpu_queries import covers
from hpc_ldm.kernels.derivatives import plain_values
from hpc_ldm.model.base import Coder, DirectQuery, FrozenRollout
from hpc_ldm.model.conditions import Conditions
from hpc_ldm.model.constraints import Constraints
from hpc_ldm.model.data_statistics import DataStatistics
from hpc_ldm.model.integration import Steps
from hpc_ldm.model.interpolation import FEWEST_TIMES, TimeInterpolation
from hpc_ldm.model.kinds import KINDS
from hpc_ldm.model.pieces import concatenated, piece_size
from hpc_ldm.model.readout import Readout
from hpc_ldm.model.scaling import FieldScaling
from hpc_ldm.model.spec import ModelSpec

MOST_STEPS = 10_000_000
_CAUTION = 0.4  # Estimates hold less well away from the model's own tolerance, by this power of the ratio.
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
        self._frozen: tuple[FrozenRollout, np.ndarray] | None = None

    @property
    def device(self) -> torch.device:
        return self.scaling.centre.device

    @property
    def latent_shape(self) -> tuple[int, ...]:
        return self.autoencoder.latent_shape

    @property
    def uses_tolerance(self) -> bool:
        """Tells whether queries can use a tolerance: the model is frozen on the CPU, and its kind has long steps."""
        return self._frozen is not None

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

    def freeze(self) -> None:
        """Declares that the weights and their device are final. Only then can a query use its tolerance."""
        self.requires_grad_(False)
        if not covers(self.backend, self.scaling.centre.float()):
            return
        self.autoencoder.freeze()
        zero_levels = self.scaling.centre.new_tensor([field.zero_level for field in self.spec.fields])
        origin = cache(lambda: self.encode(zero_levels.expand(1, *self.spec.space, -1)))
        rollout = self.dynamics.frozen_rollout(origin)
        self._frozen = (rollout, origin().contiguous().numpy()) if rollout else None

    def with_dynamics(self, settings: ModelSettings, weights: Mapping[str, Tensor]) -> "LatentDynamicsModel":
        """Returns a frozen model that shares this frozen one's autoencoder, and has another vector field."""
        other = copy(self)
        other._modules = dict(self._modules)
        with torch.random.fork_rng(devices=[]):
            other.dynamics = self.kind.dynamics(self.spec.model_copy(update={"settings": settings}), self.latent_shape)
        other.dynamics.load_state_dict(weights)
        other.dynamics.to(self.device).requires_grad_(False)
        if self._frozen:
            origin = self._frozen[1]
            rollout = other.dynamics.frozen_rollout(lambda: torch.from_numpy(origin))
            other._frozen = (rollout, origin) if rollout else None
        return other

    def forward(
        self,
        given: Tensor,
        t: Tensor,
        conditions: Conditions,
        step_counts: Steps | None = None,
        decode_at: Tensor | slice | None = _ALL,
        extra: Tensor | None = None,
        slopes: Tensor | None = None,
        coder: Coder | None = None,
    ) -> ForwardPass:
        """Encodes, integrates and decodes, with one call each of the encoder and the decoder.

        given        (batch or 1, given, *space, field): the state at t[:, 0], then any that are only encoded
        t            (batch, time), in float64
        step_counts  the steps from each time to the next; by default those of `default_steps`
        decode_at    (batch, decoded time) indices into `t`, a slice of it, or None to decode nothing
        extra        (extra, *space, field): snapshots that are encoded and decoded again, without a rollout
        slopes       like `given`: its slopes in the data's time, which training gives a model of second order
        coder        stands in for the autoencoder, where the snapshots come and go in another form
        """
        coder = coder or self.autoencoder
        count = given.shape[:2].numel()
        scaled = self.scaling(_joined(given.flatten(0, 1), extra))
        if slopes is not None:
            slopes = (slopes.flatten(0, 1) / self.scaling.radius * self.dynamics.time_scale).to(scaled.dtype)
            scaled = torch.cat([scaled, _joined(slopes, torch.zeros_like(scaled[count:]))], -1)
        encoding = coder.encode(scaled, self.backend)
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
            decoded = coder.decode(_joined(states, extra_states), self.backend)
        return ForwardPass(encodings, path, encoding.penalties, decoded)

    def predict(
        self,
        u0: Tensor,
        t: Tensor,
        conditions: Conditions,
        step_counts: int | np.ndarray | None = None,
        readout: Readout | None = None,
        kept: np.ndarray | None = None,
        tolerance: float = 0.0,
    ) -> Tensor:
        """Returns physical snapshots (batch, time, *space, field), from the states u0 (batch or 1, *space, field).

        A `readout` may give something else for each snapshot, and `kept` picks some of the times by their numbers.
        The result may differ from that of the model's own steps by the relative `tolerance`.
        """
        readout = readout or self.whole_field()
        paths = self._paths(u0, t, conditions, step_counts, tolerance, readout.start(u0))
        paths = (path if kept is None else path[:, kept] for path in paths)
        t = t if kept is None else t[:, kept]
        u0 = u0.to(self.scaling.centre.dtype)
        interpolation = self.interpolation(t.shape[1], tolerance)
        if not (interpolation and self._is_plain(u0, t, conditions)):
            return concatenated(readout.pieces(paths, u0), t.numel()).unflatten(0, t.shape)
        out = u0.new_empty(*t.shape, *readout.shape)
        for sample, path in enumerate(path for piece in paths for path in piece):
            totals = self.constraints.totals(u0 if len(u0) == 1 else u0[sample, None])
            rows, times, states = (values.numpy(force=True) for values in (out[sample], t[sample], path))
            interpolation.fill(rows, times, states, partial(_read, readout, path, totals), readout.size)
            readout.constrain(out[sample], totals)
        return out

    def step_tolerance(self, tolerance: float) -> float:
        """Takes a query's tolerance to that of its latent states."""
        excess = max(1.0, tolerance / self.spec.tolerance) if self.spec.tolerance else 1.0
        return tolerance / self.spec.amplification / excess**_CAUTION

    def interpolation(self, times: int, tolerance: float) -> TimeInterpolation | None:
        """Returns the interpolation that a query without derivatives may use at so many times, if any."""
        if not (self._frozen and tolerance and times >= FEWEST_TIMES):
            return None
        if tolerance < self.spec.tolerance:  # The knots are then so close that single kinks make most of the error.
            tolerance *= (tolerance / self.spec.tolerance) ** _CAUTION
        fields = self.spec.fields
        scales = [field.radius or 1.0 for field in fields]
        zero_levels = [field.zero_level for field in fields]
        return TimeInterpolation(
            tolerance, self._frozen[1], zero_levels, scales, self.spec.settings.activation or "elu"
        )

    def direct_query(self) -> DirectQuery | None:
        """Makes the quickest way to one plain query, if this model has any."""
        make = self.kind.direct_query
        is_frozen = not any(weight.requires_grad for weight in self.parameters())
        if make and is_frozen and self.device.type == "cpu" and self.backend_in_use() == "cpu":
            return make(self.autoencoder, self.dynamics, self._frozen[0] if self._frozen else None)
        return None

    def whole_field(self) -> Readout:
        return Readout(self.decode, self.constraints, (*self.spec.space, len(self.spec.fields)))

    def latent_path(
        self, u0: Tensor, t: Tensor, conditions: Conditions, tolerance: float = 0.0, group: int = 1
    ) -> Tensor:
        """Returns the latent states (batch, time, *latent shape) behind `predict`.

        So many samples in a row are a `group`. They have the same times and inputs, and take the same steps.
        """
        return concatenated(self._paths(u0, t, conditions, None, tolerance, group=group), len(t)).contiguous()

    def default_steps(self, t: Tensor | np.ndarray) -> tuple[np.ndarray | None, int]:
        """Returns the `step_counts` of a query at the times t (batch, time), and its longest rollout's steps.

        A model of format version 1 has no grid of its own, and divides the query's gaps.
        """
        times = plain_values(_distinct_rows(t)).reshape(-1, t.shape[1]) if isinstance(t, Tensor) else t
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
        tolerance: float,
        start: Tensor | None = None,
        group: int = 1,
    ) -> Iterator[Tensor]:
        """Yields the latent paths of a few rollouts at a time, so that time and memory follow the batch.

        A `start` is the encoding of a lone u0.
        """
        counts, steps = self.default_steps(t) if step_counts is None else (step_counts, 0)
        # Rollouts at different times keep each other's steps too.
        states = t.shape[1] if len(_distinct_rows(t)) == 1 else max(t.shape[1], steps)
        size = min(_ROLLOUTS_A_PIECE, piece_size(states * math.prod(self.latent_shape)))
        if len(u0) != 1:
            size = min(size, piece_size(u0.shape[1:].numel()))
        elif start is None:
            start = self.encode(u0)
        size = group * math.ceil(size / group)
        is_plain = self._is_plain(u0, t, conditions)
        for first in range(0, max(1, len(t)), size):
            rows = slice(first, first + size)
            times, its_conditions = (t, conditions) if len(t) <= size else (t[rows], conditions.rows(rows))
            starts = self.encode(u0[rows]) if start is None else start.expand(len(times), *self.latent_shape)
            if not (self._frozen and is_plain and len(times) and _has_rows_at(times, its_conditions)):
                yield self.dynamics.rollout(starts, times, its_conditions, counts, self.backend)
                continue
            distinct, z, mu = (x.numpy(force=True) for x in (_distinct_rows(times), starts, its_conditions.mu))
            inputs = its_conditions.inputs.values.numpy(force=True) if its_conditions.inputs else None
            own_steps = self.dynamics.own_steps(distinct, counts)
            yield torch.from_numpy(self._frozen[0](z, own_steps, mu, inputs, self.step_tolerance(tolerance), group))

    def _is_plain(self, u0: Tensor, t: Tensor, conditions: Conditions) -> bool:
        """Tells whether a query needs no derivatives, and is for the CPU's kernels."""
        return covers(
            self.backend, u0.new_empty(0, dtype=torch.float32), u0, t, conditions.mu, *conditions.inputs or ()
        )


def _has_rows_at(t: Tensor, conditions: Conditions) -> bool:
    return conditions.inputs is None or torch.equal(conditions.inputs.t, t)


def _read(readout: Readout, path: Tensor, totals: Tensor | None, numbers: np.ndarray) -> np.ndarray:
    return readout.smooth(path[numbers], totals).numpy()


def _distinct_rows(t: Tensor) -> Tensor:
    """Returns one row of times that a whole batch shares."""
    return t[:1] if t.stride(0) == 0 else t


def _joined(rows: Tensor, extra: Tensor | None) -> Tensor:
    return rows if extra is None else torch.cat([rows, extra])
