"""The two interfaces behind which every kind of model sits. Training, evaluation and prediction use only these.

docs/architecture.md has the recipe for a new kind, and docs/notation.md the symbols.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from hpc_ldm.config.schema import ModelSettings, Scheme
from hpc_ldm.data.signals import with_rows
from hpc_ldm.data.training_set import TrainingSet
from hpc_ldm.kernels.cpu_queries import OwnSteps
from hpc_ldm.kernels.derivatives import plain_values
from hpc_ldm.kernels.dispatch import choose_backend
from hpc_ldm.kernels.shapes import Shape
from hpc_ldm.kernels.tables import table
from hpc_ldm.model.alternative import Proposal
from hpc_ldm.model.clock import Clock
from hpc_ldm.model.conditions import Conditions
from hpc_ldm.model.data_statistics import DataStatistics
from hpc_ldm.model.integration import StepCounts, StepGrid, Steps, along_grid, interpolated, through_rows, through_times
from hpc_ldm.model.own_steps import steps_along_grid, steps_through_rows, steps_through_times
from hpc_ldm.model.projection import Projection
from hpc_ldm.model.scaling import Values, input_scaling
from hpc_ldm.model.search import Search
from hpc_ldm.model.spec import ModelSpec
from hpc_ldm.model.tableau import TABLEAUX

Twin = tuple[ModelSettings, dict[str, Tensor]]  # A second vector field has these settings and weights.


class DirectQuery(Protocol):
    """One rollout in NumPy."""

    def path(self, u0: np.ndarray, steps: OwnSteps, mu: np.ndarray, tolerance: float) -> np.ndarray | None:
        """Returns the latent states (time, *latent shape), or None to decline. `FrozenRollout` has the arguments."""

    def decode(self, z: np.ndarray) -> np.ndarray:
        """Returns their physical snapshots, before any constraint."""


class FrozenRollout(Protocol):
    """Whole rollouts on the CPU, without derivatives. They may take long steps in place of many of their own."""

    def __call__(
        self,
        start: np.ndarray,
        steps: OwnSteps,
        mu: np.ndarray,
        inputs: np.ndarray | None,
        tolerance: float,
        group: int,
    ) -> np.ndarray:
        """Returns the states (batch, time, *latent shape), at times that are also the rows of the physical inputs.

        Long steps may add the relative error `tolerance` to the states over the trained span. So many samples in a row
        are a `group`, and take the steps of the first.
        """


@dataclass(frozen=True)
class Encoding:
    """Latent states `z` (batch, *latent grid, channel), and what training should keep small about them.

    A penalty is (batch,). Its name is that of the [train] setting that weighs it, and of its term in the loss.
    """

    z: Tensor
    penalties: Mapping[str, Tensor] = field(default_factory=dict)


class Coder(Protocol):
    """What a forward pass needs of an autoencoder."""

    def encode(self, u: Tensor, backend: str) -> Encoding: ...
    def decode(self, z: Tensor, backend: str) -> Tensor: ...


class CellCoder(Protocol):
    """The parts of an autoencoder that sees only averages over cells, and can decode any nodes by themselves."""

    @property
    def cells(self) -> Shape: ...
    def parameters(self) -> Iterator[nn.Parameter]: ...

    def averages(self, u: Tensor) -> Tensor:
        """Takes snapshots to (batch, *cells, field). It is linear, and keeps a constant."""

    def encode_averages(self, averages: Tensor, backend: str) -> Encoding: ...

    def decode_shifted(self, z: Tensor, nodes: Tensor, shifts: Shape, backend: str) -> Tensor:
        """Returns scaled values (batch, node, field), so many cells on from these nodes of a flattened snapshot."""


class NodeDecoder(NamedTuple):
    """A decoder for some nodes alone."""

    decode: Callable[[Tensor], Tensor]  # It gives a new tensor (batch, node, field) of scaled values.
    size: int  # One state takes about so many values on the way.


class Autoencoder(nn.Module, ABC):
    """The encoder and the decoder, between scaled snapshots and latent states.

    The spec alone must fix every weight's shape, and whatever `initialise` finds must be in the state dict, because
    a model file holds nothing else. Weights are float32, whatever torch's default type. `backend` names the kernels,
    for an autoencoder that has a choice.
    """

    latent_shape: Shape  # It is (*latent grid, channel), with one to three sides.

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__()
        self.spec = spec

    @abstractmethod
    def encode(self, u: Tensor, backend: str) -> Encoding:
        """Encodes scaled snapshots (batch, *space, field).

        Under `model.second_order`, each field's slope in latent time may follow the fields. Without it, it is zero.
        """

    @abstractmethod
    def decode(self, z: Tensor, backend: str) -> Tensor:
        """Decodes (batch, *latent grid, channel) to a new tensor of scaled snapshots (batch, *space, field)."""

    def node_decoder(self, nodes: np.ndarray, backend: str) -> NodeDecoder:
        """Prepares to decode these nodes of a flattened snapshot, with frozen weights. This one decodes them all."""
        size = math.prod(self.spec.space) * len(self.spec.fields)
        return NodeDecoder(lambda z: self.decode(z, backend).flatten(1, -2)[:, nodes], size)

    def initialise(self, statistics: DataStatistics, scale: Callable[[np.ndarray], Tensor]) -> None:
        """Starts a new model's weights from the training set. `scale` makes physical snapshots ready to encode."""

    def freeze(self) -> None:
        """Is told that the weights will not change again, and may prepare them for queries on the CPU."""

    def projection(self) -> Projection | None:
        """A fixed linear autoencoder returns its basis. Training then needs coordinates alone, whatever the mesh."""
        return None

    def cell_coder(self) -> CellCoder | None:
        """One that pools a large mesh returns its parts. Training then needs cell averages and some nodes alone."""
        return None

    def taped_values(self) -> int:
        """Counts the numbers that coding one snapshot keeps for its backward pass. Too few is better than too many."""
        return math.prod(self.spec.space) * len(self.spec.fields)


class LatentDynamics(nn.Module, ABC):
    """The latent ODE dz/ds = f(s, z; conditions) in the latent time s = (t - first_time) / time_scale.

    An implementation needs only `vector_field`, which takes the time from `clock` and the inputs from `inputs_at`. One
    with a fused kernel also overrides `take_steps` and `backend_in_use`. The rules of `Autoencoder` for the spec and
    the state dict hold here.
    """

    trains_on_host = False  # A kind whose kernel is on the CPU trains there, whatever the device.

    def __init__(self, spec: ModelSpec, latent_shape: Shape) -> None:
        super().__init__()
        assert spec.settings.time_scale is not None and spec.settings.scheme is not None
        self.latent_shape = latent_shape
        self.first_time = spec.first_time
        self.time_scale = spec.settings.time_scale
        self.clock = Clock(spec)
        self.input_scaling = input_scaling(spec)
        self.tableau = TABLEAUX[spec.settings.scheme]
        knots = spec.step_knots
        self.grid = StepGrid(knots, spec.largest_step, self.first_time, self.time_scale) if knots else None

    @abstractmethod
    def vector_field(self, z: Tensor, s: Tensor, conditions: Conditions) -> Tensor:
        """Returns dz/ds, shaped like z (batch, *latent grid, channel), at the float64 latent times s (batch,)."""

    def take_steps(self, start: Tensor, s: Tensor, ds: Tensor, conditions: Conditions, backend: str) -> Tensor:
        """Takes the Runge-Kutta steps that begin at `s` and have the lengths `ds`, both float64 and (batch, step).

        Returns (batch, step + 1, *latent grid, channel), with `start` first. This plain loop is the definition.
        """
        *stage_rows, final_row = self.tableau.rows
        path = [start]
        for begin, length in zip(s.unbind(1), ds.unbind(1), strict=True):
            z = path[-1]
            h = length.to(z.dtype).view(-1, *[1] * (z.ndim - 1))
            slopes: list[Tensor] = []
            for row, node in zip(stage_rows, self.tableau.c, strict=True):
                stage = z + h * sum(a * slope for a, slope in zip(row, slopes, strict=False))
                slopes.append(self.vector_field(stage, begin + node * length, conditions))
            path.append(z + h * sum(b * slope for b, slope in zip(final_row, slopes, strict=True)))
        return torch.stack(path, 1)

    def frozen_rollout(self, origin: Callable[[], Tensor]) -> FrozenRollout | None:
        """May prepare weights that will not change again for queries. `origin` encodes a snapshot of size zero."""
        return None

    def backend_in_use(self, backend: str) -> str:
        """Names the back end that will take the steps. Raises if one that was asked for by name cannot."""
        return choose_backend(backend, next(self.parameters()), lambda _: "this kind of model has no fused rollout")

    def initialise(self, statistics: DataStatistics, encode: Callable[[np.ndarray], Tensor]) -> None:
        """Starts a new model's weights from the training set. `encode` gives physical snapshots' latent states."""

    def taped_values(self) -> int:
        """Counts the numbers that one sample's step keeps for its backward pass. Too few is better than too many."""
        return len(self.tableau.b) * math.prod(self.latent_shape)

    def slope_bound(self) -> float | None:
        """Bounds every entry of |dz/dt|, in the data's time, at any state and trained parameter. None is no bound."""
        return None

    def norm_limits(self, start_norms: np.ndarray) -> np.ndarray:
        """Returns the Euclidean norms that rollouts are held within, from latent states of these norms."""
        return np.full_like(start_norms, np.inf)

    def rollout(
        self, start: Tensor, t: Tensor, conditions: Conditions, step_counts: Steps | None, backend: str
    ) -> Tensor:
        """Integrates from `start` at t[:, 0], and returns the states (batch, time, *latent grid, channel) at `t`.

        start        (batch, *latent grid, channel)
        t            (batch, time), in the data's time and in float64, because float32 would merge close times
        step_counts  (time - 1,), or one number: the equal steps from each time to the next; None takes the grid's,
                     and ends one at each row of the inputs
        """
        state, conditions = self.prepared(start, conditions)
        return self._path(state, t, conditions, step_counts, backend).to(start.dtype)

    def own_steps(self, t: np.ndarray, step_counts: int | np.ndarray | None) -> OwnSteps:
        """Lays out the steps of `rollout` at the times t (row, time), which must be the rows of any inputs."""
        s = self.latent_time(t)
        if step_counts is not None:
            return steps_through_times(s, np.broadcast_to(step_counts, (1, t.shape[1] - 1)))
        assert self.grid is not None
        return steps_through_rows(s, self.grid) if len(self.input_scaling.centre) else steps_along_grid(s, self.grid)

    def prepared(self, start: Tensor, conditions: Conditions) -> tuple[Tensor, Conditions]:
        """Returns the state that the steps work on, and conditions that may hold what all of them share."""
        return start, conditions

    def _path(
        self, start: Tensor, t: Tensor, conditions: Conditions, step_counts: Steps | None, backend: str
    ) -> Tensor:
        s = self.latent_time(t)
        take = partial(self.take_steps, backend=backend)
        if step_counts is not None:
            return through_times(take, start, s, conditions, StepCounts.of(step_counts, t))
        assert self.grid is not None
        if conditions.inputs is None:
            return along_grid(take, start, s, conditions, self.grid)
        times, rows = (plain_values(values) for values in (t, conditions.inputs.t))
        if np.array_equal(times, rows):
            return through_rows(take, start, s, conditions, self.grid)
        times, places = with_rows(times, rows)
        path = through_rows(take, start, self.latent_time(t.new_tensor(times)), conditions, self.grid)
        return path[np.arange(len(path))[:, None], places]

    def inputs_at(self, s: Tensor, conditions: Conditions) -> Tensor:
        """Returns the scaled inputs (batch, ..., input) at the latent times s (batch, ...)."""
        if conditions.inputs is None:
            return s.new_empty(*s.shape, 0)
        rows, values = conditions.inputs
        return self.input_scaling(interpolated(self.latent_time(rows), values, s.flatten(1))).unflatten(1, s.shape[1:])

    def stage_times(self, s: Tensor, ds: Tensor) -> Tensor:
        """Takes the steps (batch, step) to the times (batch, step, stage) of their stages."""
        return torch.addcmul(s[..., None], ds[..., None], table(self.tableau.c, ds.dtype, ds.device))

    def latent_time(self, t: Values) -> Values:
        return (t - self.first_time) / self.time_scale


@dataclass(frozen=True)
class ModelKind:
    """One value of `model.kind`: its two modules, and its rules for the settings that only it reads.

    check_settings  refuses settings that cannot suit a grid of these sides, before any snapshot is read
    complete_spec   works out the kind's open settings; the rest of the spec has no gaps
    alternatives    each may propose settings that are worth a pilot run, and they are asked in turn
    scheme          the Runge-Kutta scheme, if that is left open
    own_settings    the keys of [model] that choose this kind by being stated
    search          a kind that is fitted before it is trained finds its open settings so, and takes no pilot runs
    recipe          may give settings by their section.key, which take the place of the defaults but not of stated ones
    direct_query    may make a quicker way to answer one plain query, for frozen modules on the CPU back end
    fit_twin        may fit a second vector field for error estimates, and give its settings and weights; otherwise
                    that is the model's own, trained a little further
    """

    autoencoder: type[Autoencoder]
    dynamics: type[LatentDynamics]
    check_settings: Callable[[ModelSettings, Shape], None]
    complete_spec: Callable[[ModelSpec, DataStatistics], ModelSpec]
    alternatives: tuple[Proposal, ...] = ()
    scheme: Scheme = "ralston2"
    own_settings: tuple[str, ...] = ()
    search: Search | None = None
    recipe: Callable[[ModelSettings, DataStatistics], dict[str, Any]] | None = None
    direct_query: Callable[[Autoencoder, LatentDynamics, FrozenRollout | None], DirectQuery | None] | None = None
    fit_twin: Callable[[Autoencoder, LatentDynamics, TrainingSet], Twin] | None = None
