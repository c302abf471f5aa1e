"""The model that suits a dataset, from the settings and the training set."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from hpc_ldm.config.schema import AXES, Config, ModelSettings
from hpc_ldm.data.manifest import Manifest
from hpc_ldm.data.training_set import TrainingSet
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.model.data_statistics import DataStatistics
from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel
from hpc_ldm.model.spec import FieldRange, ModelSpec, ParameterRange, axes_with
from hpc_ldm.training.defaults import complete_model, complete_training, grid_for
from hpc_ldm.training.suitability import check_fit


class ModelBuilder:
    def __init__(self, config: Config, manifest: Manifest, training_set: TrainingSet) -> None:
        self._statistics = statistics = DataStatistics(training_set)
        check_fit(config, manifest, statistics.nodes.sides)
        settings = complete_model(config.model, training_set, statistics)
        self.train = complete_training(config.train, settings, training_set)
        parameters = _parameter_ranges(manifest.parameters, training_set.mu, settings)
        self._periodic = axes_with("periodic", settings, len(statistics.nodes.sides))
        self._closed = [axis for axis in self._periodic if statistics.is_closed(axis)]
        grid = self._grid(settings)
        self.spec = ModelSpec(
            settings=settings.model_copy(update={"extent": _extent(settings, parameters, len(grid))}),
            space=manifest.space,
            fields=tuple(
                _field_range(name, index, training_set, settings) for index, name in enumerate(manifest.fields)
            ),
            parameters=parameters,
            first_time=float(training_set.t.min()),
            last_time=float(training_set.t.max()),
            largest_step=min(
                training_set.typical_step, training_set.typical_step * self.train.stride / self.train.substeps
            ),
            grid=grid if manifest.coords or self._closed or grid != manifest.space else None,
            precision=manifest.precision,
        )

    def model(self, backend: str = "auto") -> LatentDynamicsModel:
        model = LatentDynamicsModel(self.spec, backend, self.train.seed)
        autoencoder, unclosed = model.autoencoder, [axis for axis in self._periodic if axis not in self._closed]
        if autoencoder.to_grid and autoencoder.to_nodes:
            inward, outward = self._statistics.nodes.interpolations(autoencoder.sides, self._periodic, unclosed)
            autoencoder.to_grid.fill(inward)
            autoencoder.to_nodes.fill(outward)
        if autoencoder.pod_decoder:
            autoencoder.start_from_modes(model.scaling(torch.from_numpy(self._statistics.snapshots)))
        return model

    def _grid(self, settings: ModelSettings) -> tuple[int, ...]:
        """A lattice is padded to a length that the levels can halve. Padding would break a period."""
        factor, is_lattice = 2 ** len(settings.widths or ()), self._statistics.nodes.lattice is not None
        return tuple(
            side
            if is_lattice and axis not in self._periodic
            else factor * math.ceil((side - (axis in self._closed)) / factor)
            for axis, side in enumerate(grid_for(self._statistics, settings.modes or 0))
        )


def _parameter_ranges(names: Sequence[str], mu: np.ndarray, settings: ModelSettings) -> tuple[ParameterRange, ...]:
    ranges = []
    for name, values, scale in zip(names, mu.T, settings.parameter_scales or (), strict=True):
        ranges.append(ParameterRange(name=name, low=values.min(), high=values.max(), scale=scale))
        ranges[-1].check(values)
    return tuple(ranges)


def _field_range(name: str, index: int, training_set: TrainingSet, settings: ModelSettings) -> FieldRange:
    low, high = float(training_set.low[index]), float(training_set.high[index])
    centre, radius = (low + high) / 2, (high - low) / 2
    if settings.field_scaling == "standard":
        # About the median, a quiet background is zero, like the convolutions' padding.
        sample = training_set.sample()[..., index].astype(np.float64)
        centre = float(np.median(sample))
        radius = float(np.sqrt(np.mean((sample - centre) ** 2))) or radius
    return FieldRange(name=name, low=low, high=high, centre=centre, radius=radius)


def _extent(given: ModelSettings, parameters: Sequence[ParameterRange], dimension: int) -> list[list[float]] | None:
    coordinates = [parameter for parameter in parameters if parameter.scale in AXES]
    extent = given.extent or [[0.0, 1.0]] * dimension
    for p in coordinates:
        low, high = sorted(extent[AXES.index(p.scale)])
        if p.low < low or p.high > high:
            raise HpcLdmError(
                f"{p.name} runs from {p.low:g} to {p.high:g}, outside the grid's [{low:g}, {high:g}] along "
                f"{p.scale}. Set model.extent to the grid's coordinates."
            )
    return extent if coordinates else given.extent
