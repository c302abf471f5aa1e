"""Fills the gaps in the settings from the training part of the data."""

import math

import numpy as np

from hpc_ldm.config.schema import Boundary, ModelSettings, TrainSettings
from hpc_ldm.data.geometry import spanning
from hpc_ldm.data.part import TrainingPart
from hpc_ldm.training.traits import Traits

_LATENT_POINTS = 16
_MOST_LATENT_POINTS = 256
_MOST_MODES = 64
_COARSE_POINTS = 1024
_LATENT_DURATION = 10.0
_LATENT_WINDOW = 2.0
_WINDOWS = (8, 40)
_MINUTES = (1, 8)


def grid_for(traits: Traits, modes: int) -> tuple[int, ...]:
    """Where modes hold an irregular mesh's detail, a coarse grid will do."""
    nodes = traits.nodes
    if not modes or nodes.lattice is not None:
        return nodes.sides
    shrink = max(1, math.prod(nodes.sides) / max(_COARSE_POINTS, len(nodes.places) / 4)) ** (1 / len(nodes.sides))
    return tuple(max(2, round(side / shrink)) for side in nodes.sides)


def complete_model(given: ModelSettings, part: TrainingPart, traits: Traits) -> ModelSettings:
    modes = _modes(part, traits) if given.modes is None else given.modes
    sides = grid_for(traits, modes)
    found: list[Boundary] = (
        [] if given.boundary else ["periodic" if traits.is_periodic(axis) else "zero" for axis in range(len(sides))]
    )
    channels = given.latent_channels or min(1024, part.u.shape[-1] + 1)
    gaps = {
        "latent_channels": channels,
        "widths": given.widths or _widths(sides, traits.rank(1e-2) / channels),
        "modes": modes,
        "boundary": given.boundary or (found[0] if len(set(found)) == 1 else found),
        "time_scale": given.time_scale or _time_scale(part, traits),
        "parameter_scales": given.parameter_scales or traits.parameter_scales(),
        "extent": given.extent or _extent(part),
    }
    return given.model_copy(update=gaps)


def complete_training(given: TrainSettings, model: ModelSettings, part: TrainingPart) -> TrainSettings:
    assert model.time_scale is not None
    window = round(_LATENT_WINDOW * model.time_scale / (part.typical_step * given.stride))
    minutes = round(2 * math.log10(len(part.t) * part.snapshot_size) - 5)
    gaps = {
        "window": given.window or int(np.clip(window, *_WINDOWS)),
        "minutes": given.minutes or (None if given.steps else float(np.clip(minutes, *_MINUTES))),
    }
    return given.model_copy(update=gaps)


def _modes(part: TrainingPart, traits: Traits) -> int:
    """For a mesh whose snapshots are made of few. A rank near the sample's size would say nothing."""
    are_few = traits.rank(1e-2) <= min(_MOST_MODES / 2, len(traits.snapshots) / 3)
    return min(_MOST_MODES, traits.rank(1e-4)) if part.geometry.coords is not None and are_few else 0


def _widths(sides: tuple[int, ...], least_points: float) -> list[int]:
    def points(levels: int) -> int:
        return math.prod(math.ceil(side / 2**levels) for side in sides)

    levels = min(range(1, 21), key=lambda levels: abs(math.log(points(levels) / _LATENT_POINTS)))
    while levels > 1 and points(levels) < least_points and points(levels - 1) <= _MOST_LATENT_POINTS:
        levels -= 1
    narrow = levels // 2  # the fine levels cost the most
    return [32] * (levels - narrow) + [16] * narrow


def _time_scale(part: TrainingPart, traits: Traits) -> float:
    duration = float((part.t[part.starts + part.lengths - 1] - part.t[part.starts]).max())
    scale = max(min(duration / _LATENT_DURATION, traits.change_time()), part.typical_step)
    return float(f"{scale:.3g}")


def _extent(part: TrainingPart) -> list[list[float]] | None:
    geometry = part.geometry
    if geometry.coords is not None:
        return [[float(column.min()), float(column.max())] for column in spanning(geometry.coords).T]
    return None if geometry.extent is None else [list(ends) for ends in geometry.extent]
