"""Fills the gaps in the settings from the training set of the data."""

import math

import numpy as np

from hpc_ldm.config.schema import Boundary, ModelSettings, TrainSettings
from hpc_ldm.data.geometry import spanning
from hpc_ldm.data.training_set import TrainingSet
from hpc_ldm.model.data_statistics import DataStatistics

_LATENT_POINTS = 16
_MOST_LATENT_POINTS = 256
_MOST_MODES = 64
_COARSE_POINTS = 1024
_LATENT_DURATION = 10.0
_LATENT_WINDOW = 2.0
_WINDOWS = (8, 40)
_MINUTES = (1, 8)
_USUAL_RATE = 5e-3
_SHORT_RUN = 2000


def grid_for(statistics: DataStatistics, modes: int) -> tuple[int, ...]:
    """Where modes hold an irregular mesh's detail, a coarse grid will do."""
    nodes = statistics.nodes
    if not modes or nodes.lattice is not None:
        return nodes.sides
    shrink = max(1, math.prod(nodes.sides) / max(_COARSE_POINTS, len(nodes.places) / 4)) ** (1 / len(nodes.sides))
    return tuple(max(2, round(side / shrink)) for side in nodes.sides)


def complete_model(given: ModelSettings, training_set: TrainingSet, statistics: DataStatistics) -> ModelSettings:
    modes = _modes(training_set, statistics) if given.modes is None else given.modes
    sides = grid_for(statistics, modes)
    found: list[Boundary] = (
        [] if given.boundary else ["periodic" if statistics.is_periodic(axis) else "zero" for axis in range(len(sides))]
    )
    channels = given.latent_channels or min(1024, training_set.u.shape[-1] + 1)
    gaps = {
        "latent_channels": channels,
        "widths": given.widths or _widths(sides, statistics.rank(1e-2) / channels),
        "modes": modes,
        "boundary": given.boundary or (found[0] if len(set(found)) == 1 else found),
        "time_scale": given.time_scale or _time_scale(training_set, statistics),
        "parameter_scales": given.parameter_scales or statistics.parameter_scales(),
        "extent": given.extent or _extent(training_set),
    }
    return given.model_copy(update=gaps)


def complete_training(given: TrainSettings, model: ModelSettings, training_set: TrainingSet) -> TrainSettings:
    assert model.time_scale is not None
    window = round(_LATENT_WINDOW * model.time_scale / (training_set.typical_step * given.stride))
    minutes = round(2 * math.log10(len(training_set.t) * training_set.snapshot_size) - 5)
    gaps = {
        "window": given.window or int(np.clip(window, *_WINDOWS)),
        "minutes": given.minutes or (None if given.steps else float(np.clip(minutes, *_MINUTES))),
    }
    settings = given.model_copy(update=gaps)
    return with_steps(settings, settings.steps) if settings.steps else settings


def with_steps(settings: TrainSettings, steps: int) -> TrainSettings:
    """Sets the steps and an open learning rate. A long run ends at its gradients' noise, so its rate is lower."""
    rate = settings.learning_rate or _USUAL_RATE * min(1.0, _SHORT_RUN / steps) ** 0.5
    return settings.model_copy(update={"steps": steps, "learning_rate": rate})


def _modes(training_set: TrainingSet, statistics: DataStatistics) -> int:
    """For a mesh whose snapshots are made of few. A rank near the sample's size would say nothing."""
    are_few = statistics.rank(1e-2) <= min(_MOST_MODES / 2, len(statistics.snapshots) / 3)
    return min(_MOST_MODES, statistics.rank(1e-4)) if training_set.geometry.coords is not None and are_few else 0


def _widths(sides: tuple[int, ...], least_points: float) -> list[int]:
    def points(levels: int) -> int:
        return math.prod(math.ceil(side / 2**levels) for side in sides)

    levels = min(range(1, 21), key=lambda levels: abs(math.log(points(levels) / _LATENT_POINTS)))
    while levels > 1 and points(levels) < least_points and points(levels - 1) <= _MOST_LATENT_POINTS:
        levels -= 1
    narrow = levels // 2  # the fine levels cost the most
    return [32] * (levels - narrow) + [16] * narrow


def _time_scale(training_set: TrainingSet, statistics: DataStatistics) -> float:
    duration = float(
        (training_set.t[training_set.starts + training_set.lengths - 1] - training_set.t[training_set.starts]).max()
    )
    scale = max(min(duration / _LATENT_DURATION, statistics.change_time()), training_set.typical_step)
    return float(f"{scale:.3g}")


def _extent(training_set: TrainingSet) -> list[list[float]] | None:
    geometry = training_set.geometry
    if geometry.coords is not None:
        return [[float(column.min()), float(column.max())] for column in spanning(geometry.coords).T]
    return None if geometry.extent is None else [list(ends) for ends in geometry.extent]
