"""The model that suits a dataset, from the settings and the training set."""

from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np
from torch import Tensor

from hpc_ldm.config.loading import with_settings
from hpc_ldm.config.resuming import flat_settings
from hpc_ldm.config.schema import AXES, Config, ModelSettings, TrainSettings
from hpc_ldm.data.manifest import Manifest
from hpc_ldm.data.time_steps import step_knots
from hpc_ldm.data.training_set import TrainingSet
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.model.base import ModelKind
from hpc_ldm.model.data_statistics import DataStatistics
from hpc_ldm.model.kinds import KINDS, possible_kinds
from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel
from hpc_ldm.model.spec import FieldRange, InputRange, ModelSpec, ParameterRange
from hpc_ldm.training.backends import place
from hpc_ldm.training.defaults import complete_model, complete_training, step_refinement, with_steps
from hpc_ldm.training.distributed import DistributedContext
from hpc_ldm.training.facts import complete_facts
from hpc_ldm.training.memory import require_room_to_train
from hpc_ldm.training.suitability import check_fit


class ModelBuilder:
    """Works out a new run's `spec` and its `train` settings, and builds untrained models of that spec."""

    spec: ModelSpec
    train: TrainSettings

    def __init__(self, config: Config, manifest: Manifest, training_set: TrainingSet, ranks: int = 1) -> None:
        self._ranks = ranks
        self.given = config
        self.training_set = training_set
        self.statistics = DataStatistics(training_set, config.train.noise)
        self.changes: dict[str, Any] = {}  # Pilot runs have chosen these in place of what the statistics say.
        self.kinds = possible_kinds(config.model)
        self._manifest = manifest
        self._weights: Mapping[str, Tensor] | None = None
        check_fit(config, manifest, self.statistics.nodes.sides)
        self._complete(config)

    @property
    def kind(self) -> ModelKind:
        assert self.spec.settings.kind is not None
        return KINDS[self.spec.settings.kind]

    def is_open(self, *names: str) -> bool:
        """Tells whether the user left each of these section.key to be worked out."""
        given = flat_settings(self.given)
        return all(given[name] is None for name in names)

    def open_among(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in settings.items() if self.is_open(name)}

    def changed(self, settings: Mapping[str, Any]) -> "ModelBuilder":
        """Returns a builder that takes these settings too, and works out the rest again."""
        other = copy(self)
        other.changes = {**self.changes, **settings}
        other._complete(with_settings(self.given, other.changes, "a pilot run"))
        return other

    def agreed(self, context: DistributedContext) -> "ModelBuilder":
        """Takes the leader's settings, since another node's arithmetic may tip a statistic the other way."""
        self.spec, self.train = context.on_leader(lambda: (self.spec, self.train))
        return self

    def start_from(self, spec: ModelSpec, weights: Mapping[str, Tensor]) -> None:
        """Makes its models copies of a trained one."""
        self.spec = spec
        self._weights = weights

    def train_for(self, steps: int) -> TrainSettings:
        """Returns the settings of a run of this many steps, with the learning rate that suits it."""
        return with_steps(self.train.model_copy(update={"learning_rate": self.given.train.learning_rate}), steps)

    def model(self, backend: str = "auto", context: DistributedContext | None = None) -> LatentDynamicsModel:
        return new_model(self.spec, self.train, self.statistics, backend, context, self._weights)

    def _is_stated(self, name: str) -> bool:
        """Tells whether the user or a pilot run has chosen this section.key, even if it has its default's value."""
        section, _, key = name.partition(".")
        given = getattr(self.given, section)
        return name in self.changes or (key in given.model_fields_set and getattr(given, key) is not None)

    def _complete(self, config: Config) -> None:
        manifest = self._manifest
        training_set = self.training_set
        name = config.model.kind or self.kinds[0]
        propose = KINDS[name].recipe
        if propose and (recipe := propose(self.given.model, self.statistics)):
            recipe["train.batch_size"] = max(self._ranks, recipe.get("train.batch_size", config.train.batch_size))
            config = with_settings(config, {k: v for k, v in recipe.items() if not self._is_stated(k)}, "the defaults")
        given = config.model.model_copy(update={"kind": name, "scheme": config.model.scheme or KINDS[name].scheme})
        settings = complete_model(complete_facts(given, self.statistics), self.statistics)
        self.train = complete_training(config.train, settings, self.statistics)
        parameters = _parameter_ranges(manifest.parameters, training_set.mu, settings)
        data_step = training_set.typical_step
        refinement = step_refinement(self.train)
        spec = ModelSpec(
            settings=settings.model_copy(
                update={"extent": _extent(settings, parameters, len(self.statistics.nodes.sides))}
            ),
            space=manifest.space,
            fields=tuple(_field_range(name, i, training_set, settings) for i, name in enumerate(manifest.fields)),
            parameters=parameters,
            inputs=_input_ranges(manifest.inputs, training_set),
            first_time=float(training_set.t.min()),
            last_time=float(training_set.held_back(self.train.hold_back or 0.0).last_times.max()),
            largest_step=data_step / refinement,
            step_knots=step_knots(training_set.times, data_step, refinement),
            precision=manifest.precision,
        )
        self.spec = KINDS[name].complete_spec(spec, self.statistics)
        _check_coordinates(self.spec)


def new_model(
    spec: ModelSpec,
    settings: TrainSettings,
    statistics: DataStatistics,
    backend: str,
    context: DistributedContext | None,
    weights: Mapping[str, Tensor] | None = None,
) -> LatentDynamicsModel:
    """Builds a model on the CPU, or on the device of `context`, with these `weights`, or from the seed and the data.

    One that is too large to train in `context` is refused before it is fitted to the data.
    """
    model = LatentDynamicsModel(spec, backend, settings.seed)
    if context:
        require_room_to_train(model, statistics.training_set, settings, context)
    if weights is None:
        model.initialise(statistics)
    else:
        model.load_state_dict(weights)
    if context:
        place(model, context)  # A back end that cannot serve is refused before any timing.
        for tensor in model.state_dict().values():  # Another node's arithmetic may fit a little differently.
            context.copy_from_leader([tensor] if tensor.numel() else [])
    return model


def _parameter_ranges(names: Sequence[str], mu: np.ndarray, settings: ModelSettings) -> tuple[ParameterRange, ...]:
    ranges = []
    for name, values, scale in zip(names, mu.T, settings.parameter_scales or (), strict=True):
        ranges.append(ParameterRange(name=name, low=values.min(), high=values.max(), scale=scale))
        ranges[-1].check(values)
    return tuple(ranges)


def _input_ranges(names: Sequence[str], training_set: TrainingSet) -> tuple[InputRange, ...]:
    columns = np.concatenate([signal.values for signal in training_set.signals]).T if names else ()
    pairs = zip(names, columns, strict=True)
    return tuple(InputRange(name=name, low=values.min(), high=values.max()) for name, values in pairs)


def _field_range(name: str, index: int, training_set: TrainingSet, settings: ModelSettings) -> FieldRange:
    low = float(training_set.low[index])
    high = float(training_set.high[index])
    centre = (low + high) / 2
    radius = (high - low) / 2
    if settings.field_scaling == "standard":
        # About the median, a quiet background is zero, like the convolutions' padding.
        sample = training_set.sample()[..., index].astype(np.float64)
        centre = float(np.median(sample))
        radius = float(np.sqrt(np.mean((sample - centre) ** 2))) or radius
    return FieldRange(name=name, low=low, high=high, centre=centre, radius=radius)


def _extent(given: ModelSettings, parameters: Sequence[ParameterRange], dimension: int) -> list[list[float]] | None:
    has_point = any(parameter.scale in AXES for parameter in parameters)
    return given.extent or ([[0.0, 1.0]] * dimension if has_point else None)


def _check_coordinates(spec: ModelSpec) -> None:
    """A point must lie in the domain, which along a periodic side goes on past the last grid point."""
    for p in (parameter for parameter in spec.parameters if parameter.scale in AXES):
        assert spec.settings.extent is not None
        axis = AXES.index(p.scale)
        low, high = sorted(spec.settings.extent[axis])
        period = spec.periods[axis] if spec.periods else None
        margin = (period - 1 + 1e-9) * (high - low) if period else 0.0
        if p.low < low - margin or p.high > high + margin:
            raise HpcLdmError(
                f"{p.name} runs from {p.low:g} to {p.high:g}, outside the grid's [{low:g}, {high:g}] along "
                f"{p.scale}. Set model.extent to the grid's coordinates."
            )
