"""The model that suits a dataset, from the settings and the training set."""

from collections.abc import Sequence

import numpy as np

from hpc_ldm.config.schema import AXES, Config, ModelSettings
from hpc_ldm.data.manifest import Manifest
from hpc_ldm.data.time_steps import step_knots
from hpc_ldm.data.training_set import TrainingSet
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.model.data_statistics import DataStatistics
from hpc_ldm.model.kinds import KINDS
from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel
from hpc_ldm.model.spec import FieldRange, ModelSpec, ParameterRange
from hpc_ldm.training.defaults import complete_model, complete_training, step_refinement
from hpc_ldm.training.distributed import DistributedContext
from hpc_ldm.training.memory import require_room_to_train
from hpc_ldm.training.suitability import check_fit


class ModelBuilder:
    """Works out a new run's `spec` and its `train` settings, and builds untrained models of that spec."""

    def __init__(self, config: Config, manifest: Manifest, training_set: TrainingSet) -> None:
        self._statistics = DataStatistics(training_set)
        sides = self._statistics.nodes.sides
        check_fit(config, manifest, sides)
        settings = complete_model(config.model, self._statistics)
        self.train = complete_training(config.train, settings, training_set)
        parameters = _parameter_ranges(manifest.parameters, training_set.mu, settings)
        data_step = training_set.typical_step
        refinement = step_refinement(self.train)
        spec = ModelSpec(
            settings=settings.model_copy(update={"extent": _extent(settings, parameters, len(sides))}),
            space=manifest.space,
            fields=tuple(_field_range(name, i, training_set, settings) for i, name in enumerate(manifest.fields)),
            parameters=parameters,
            first_time=float(training_set.t.min()),
            last_time=float(training_set.t.max()),
            largest_step=data_step / refinement,
            step_knots=step_knots(training_set.times, data_step, refinement),
            precision=manifest.precision,
        )
        self.spec = KINDS[settings.kind].complete_spec(spec, self._statistics)
        _check_coordinates(self.spec)

    def model(self, backend: str = "auto", context: DistributedContext | None = None) -> LatentDynamicsModel:
        """Builds a model on the CPU, with weights that start from the seed and the training set.

        One that is too large to train in `context` is refused before it is fitted to the data.
        """
        model = LatentDynamicsModel(self.spec, backend, self.train.seed)
        if context:
            require_room_to_train(model, self._statistics.training_set, self.train, context)
        model.initialise(self._statistics)
        return model


def _parameter_ranges(names: Sequence[str], mu: np.ndarray, settings: ModelSettings) -> tuple[ParameterRange, ...]:
    ranges = []
    for name, values, scale in zip(names, mu.T, settings.parameter_scales or (), strict=True):
        ranges.append(ParameterRange(name=name, low=values.min(), high=values.max(), scale=scale))
        ranges[-1].check(values)
    return tuple(ranges)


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
