"""The model that suits a dataset, from the settings and the training part."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from hpc_ldm.config.schema import AXES, Config, ModelSettings
from hpc_ldm.data.manifest import Manifest
from hpc_ldm.data.part import TrainingPart
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.model.description import Description, FieldRange, ParameterRange, axes_with
from hpc_ldm.model.network import Network
from hpc_ldm.training.defaults import complete_model, complete_training, grid_for
from hpc_ldm.training.suitability import check_fit
from hpc_ldm.training.traits import Traits


class Blueprint:
    def __init__(self, config: Config, manifest: Manifest, part: TrainingPart) -> None:
        self._traits = traits = Traits(part)
        check_fit(config, manifest, traits.nodes.sides)
        settings = complete_model(config.model, part, traits)
        self.train = complete_training(config.train, settings, part)
        parameters = _parameter_ranges(manifest.parameters, part.mu, settings)
        self._periodic = axes_with("periodic", settings, len(traits.nodes.sides))
        self._closed = [axis for axis in self._periodic if traits.is_closed(axis)]
        grid = self._grid(settings)
        self.description = Description(
            settings=settings.model_copy(update={"extent": _extent(settings, parameters, len(grid))}),
            space=manifest.space,
            fields=tuple(_field_range(name, index, part, settings) for index, name in enumerate(manifest.fields)),
            parameters=parameters,
            first_time=float(part.t.min()),
            last_time=float(part.t.max()),
            largest_step=min(part.typical_step, part.typical_step * self.train.stride / self.train.substeps),
            grid=grid if manifest.coords or self._closed or grid != manifest.space else None,
            precision=manifest.precision,
        )

    def network(self, backend: str = "auto") -> Network:
        network = Network(self.description, backend, self.train.seed)
        autoencoder, unclosed = network.autoencoder, [axis for axis in self._periodic if axis not in self._closed]
        if autoencoder.to_grid and autoencoder.to_nodes:
            inward, outward = self._traits.nodes.interpolations(autoencoder.sides, self._periodic, unclosed)
            autoencoder.to_grid.fill(inward)
            autoencoder.to_nodes.fill(outward)
        if autoencoder.modes:
            autoencoder.start_from_modes(network.scaling(torch.from_numpy(self._traits.snapshots)))
        return network

    def _grid(self, settings: ModelSettings) -> tuple[int, ...]:
        """A lattice is padded to a length that the levels can halve. Padding would break a period."""
        factor, is_lattice = 2 ** len(settings.widths or ()), self._traits.nodes.lattice is not None
        return tuple(
            side
            if is_lattice and axis not in self._periodic
            else factor * math.ceil((side - (axis in self._closed)) / factor)
            for axis, side in enumerate(grid_for(self._traits, settings.modes or 0))
        )


def _parameter_ranges(names: Sequence[str], mu: np.ndarray, settings: ModelSettings) -> tuple[ParameterRange, ...]:
    ranges = []
    for name, values, scale in zip(names, mu.T, settings.parameter_scales or (), strict=True):
        ranges.append(ParameterRange(name=name, low=values.min(), high=values.max(), scale=scale))
        ranges[-1].check(values)
    return tuple(ranges)


def _field_range(name: str, index: int, part: TrainingPart, settings: ModelSettings) -> FieldRange:
    low, high = float(part.low[index]), float(part.high[index])
    centre, radius = (low + high) / 2, (high - low) / 2
    if settings.field_scaling == "standard":
        # About the median, a quiet background is zero, like the convolutions' padding.
        sample = part.sample()[..., index].astype(np.float64)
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
