"""Fills the gaps in the settings that every kind of model shares. A kind's own defaults are in its folder."""

import math

import numpy as np

from hpc_ldm.config.schema import ModelSettings, TrainSettings
from hpc_ldm.data.geometry import Geometry, spanning
from hpc_ldm.data.training_set import TrainingSet
from hpc_ldm.model.data_statistics import DataStatistics

_LATENT_DURATION = 10.0
_LATENT_WINDOW = 2.0
_WINDOWS = (8, 40)
_MINUTES = (1, 8)
_USUAL_RATE = 5e-3
_SHORT_RUN = 2000


def complete_model(given: ModelSettings, statistics: DataStatistics) -> ModelSettings:
    """Works out the time scale, the parameters' scales and the extent."""
    gaps = {
        "time_scale": given.time_scale or _time_scale(statistics),
        "parameter_scales": given.parameter_scales or statistics.parameter_scales(),
        "extent": given.extent or _extent(statistics.training_set.geometry),
    }
    return given.model_copy(update=gaps)


def complete_training(given: TrainSettings, model: ModelSettings, training_set: TrainingSet) -> TrainSettings:
    """Works out the window, and the learning rate or else the budget. `with_steps` completes a budget."""
    assert model.time_scale is not None
    window = _LATENT_WINDOW * model.time_scale / (training_set.typical_step * given.stride)
    minutes = round(2 * math.log10(len(training_set.t) * training_set.snapshot_size) - 5)
    gaps = {
        "window": given.window or round(float(np.clip(window, *_WINDOWS))),
        "minutes": given.minutes or (None if given.steps else float(np.clip(minutes, *_MINUTES))),
    }
    settings = given.model_copy(update=gaps)
    return with_steps(settings, settings.steps) if settings.steps else settings


def with_steps(settings: TrainSettings, steps: int) -> TrainSettings:
    """Sets the steps and an open learning rate. A long run ends at its gradients' noise, so its rate is lower."""
    rate = settings.learning_rate or _USUAL_RATE * min(1.0, _SHORT_RUN / steps) ** 0.5
    return settings.model_copy(update={"steps": steps, "learning_rate": rate})


def step_refinement(settings: TrainSettings) -> float:
    """Counts a query's steps in one of the data's. They are no longer than the data's or than those of training."""
    return max(1.0, settings.substeps / settings.stride)


def _time_scale(statistics: DataStatistics) -> float:
    data = statistics.training_set
    duration = float((data.t[data.starts + data.lengths - 1] - data.t[data.starts]).max())
    scale = max(min(duration / _LATENT_DURATION, statistics.change_time()), data.typical_step)
    return float(f"{scale:.3g}")


def _extent(geometry: Geometry) -> list[list[float]] | None:
    if geometry.coords is not None:
        return [[float(column.min()), float(column.max())] for column in spanning(geometry.coords).T]
    return None if geometry.extent is None else [list(ends) for ends in geometry.extent]
