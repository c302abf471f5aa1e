"""Fills the gaps in the model's settings from the training part of the data."""

import math

import numpy as np

from hpc_ldm.config.schema import Config, ModelSettings, ParameterScale
from hpc_ldm.data.manifest import Manifest
from hpc_ldm.data.windows import TrainingPart
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.model.description import Description, FieldRange, ParameterRange

_LATENT_POINTS = 16
_LATENT_DURATION = 10.0
_SAMPLED_VALUES = 2**21


def describe(config: Config, manifest: Manifest, part: TrainingPart) -> Description:
    given = config.model
    first, last = float(part.t.min()), float(part.t.max())
    scales = _parameter_scales(given, manifest, part.mu)
    gaps = {
        "widths": _widths(given, manifest.space),
        "time_scale": given.time_scale or (last - first) / _LATENT_DURATION,
        "parameter_scales": scales,
    }
    training_step = part.finest_step * config.train.stride / config.train.substeps
    return Description(
        settings=given.model_copy(update=gaps),
        space=manifest.space,
        fields=tuple(
            _field_range(name, values, given)
            for name, values in zip(manifest.fields, np.moveaxis(part.u, -1, 0), strict=True)
        ),
        parameters=tuple(
            ParameterRange(name=name, low=values.min(), high=values.max(), scale=scale)
            for name, values, scale in zip(manifest.parameters, part.mu.T, scales, strict=True)
        ),
        first_time=first,
        last_time=last,
        largest_step=min(part.finest_step, training_step),
    )


def _field_range(name: str, values: np.ndarray, settings: ModelSettings) -> FieldRange:
    low, high = float(values.min()), float(values.max())
    centre, radius = (low + high) / 2, (high - low) / 2
    if settings.field_scaling == "standard":
        # About the median, a quiet background is zero, like the convolutions' padding.
        sample = values[:: math.ceil(values.size / _SAMPLED_VALUES)].astype(np.float64)
        centre = float(np.median(sample))
        radius = float(np.sqrt(np.mean((sample - centre) ** 2))) or radius
    return FieldRange(name=name, low=low, high=high, centre=centre, radius=radius)


def _widths(given: ModelSettings, space: tuple[int, ...]) -> list[int]:
    if given.widths is None:
        levels = max(1, round(math.log2(math.prod(space) / _LATENT_POINTS) / len(space)))
        narrow = levels // 2  # the fine levels cost the most
        return [32] * (levels - narrow) + [16] * narrow
    if 2 ** (len(given.widths) - 1) >= max(2, *space):
        raise HpcLdmError(
            f"model.widths has {len(given.widths)} levels, and each halves the grid, which is only {space}. "
            "Give fewer, or use the preset of this dataset's problem."
        )
    return given.widths


def _parameter_scales(given: ModelSettings, manifest: Manifest, mu: np.ndarray) -> list[ParameterScale]:
    names = manifest.parameters
    if given.parameter_scales is None:
        return ["linear"] * len(names)
    if len(given.parameter_scales) != len(names):
        raise HpcLdmError(
            f"model.parameter_scales has {len(given.parameter_scales)} entries, but the dataset has {len(names)} "
            f"parameters ({', '.join(names)}). Give one for each, or use the preset of this dataset's problem."
        )
    for name, scale, values in zip(names, given.parameter_scales, mu.T, strict=True):
        ParameterRange(name=name, low=values.min(), high=values.max(), scale=scale).check(values)
    return given.parameter_scales
