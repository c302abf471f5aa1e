"""Fills the gaps in the settings that every kind of model shares. A kind's own defaults are in its folder."""

import math

import numpy as np

from hpc_ldm.config.schema import AXES, ModelSettings, TrainSettings
from hpc_ldm.model.data_statistics import MOST_WHOLE_NODES, DataStatistics
from hpc_ldm.model.facts.courses import are_few

_LATENT_DURATION = 10.0
_LATENT_WINDOW = 2.0
_WINDOWS = (8, 40)
_MINUTES = (1, 8)
_USUAL_RATE = 5e-3
_SHORT_RUN = 2000
_SOURCE_AUGMENTATION = 0.1
_STRETCH = 1.1
_CURVATURES = (0.15, 0.6)
_CURVATURE_PER_NOISE = 30
_MANY_RUNS = 64
_FINAL_SHARE = 0.3
_FINAL_WINDOWS = 8
_PATIENCE = 10


def complete_model(given: ModelSettings, statistics: DataStatistics) -> ModelSettings:
    """Works out the time scale. The facts are settled already."""
    return given.model_copy(update={"time_scale": given.time_scale or _time_scale(statistics, bool(given.fast_start))})


def complete_training(given: TrainSettings, model: ModelSettings, statistics: DataStatistics) -> TrainSettings:
    """Works out the recipe, and the learning rate or else the budget. `with_steps` completes a budget."""
    training_set = statistics.training_set
    assert model.time_scale is not None
    snapshots = _LATENT_WINDOW * model.time_scale / (training_set.typical_step * given.stride)
    # A free oscillation never forgets an error in its phase, which only long windows show.
    window = given.window or round(float(np.clip(snapshots, *_WINDOWS))) * (3 if model.second_order else 1)
    final_window = given.final_window
    if final_window is None:  # A stated window is the longest of the whole run.
        is_cyclic = not given.window and model.time_input == "none" and statistics.period
        final_window = _FINAL_WINDOWS * window if is_cyclic else 0
    minutes = round(2.5 * math.log10(len(training_set.t) * training_set.snapshot_size) - 6)
    gaps = {
        "window": window,
        "final_window": final_window,
        "substeps": given.substeps or 1,
        "patience": (_PATIENCE if given.steps else 0) if given.patience is None else given.patience,
        "hold_back": given.hold_back or 0.0,
        "augmentation": _augmentation(model, statistics) if given.augmentation is None else given.augmentation,
        "curvature": _curvature(statistics) if given.curvature is None else given.curvature,
        "final_share": _final_share(statistics) if given.final_share is None else given.final_share,
        "stretch": given.stretch or _STRETCH,
        "shifts": bool(given.shifts),
        "validation_runs": given.validation_runs or 0,
        "noise": statistics.noise,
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
    return max(1.0, (settings.substeps or 1) / settings.stride)


def _augmentation(model: ModelSettings, statistics: DataStatistics) -> float:
    """A source that is put in a new place makes snapshots that the autoencoder has seen only as shifted copies.

    Copies are whole snapshots, which a step on a large grid cannot afford.
    """
    has_source = not set(AXES).isdisjoint(model.parameter_scales or ())
    is_large = len(statistics.nodes.places) > MOST_WHOLE_NODES
    return _SOURCE_AUGMENTATION if has_source and not (statistics.is_mesh or is_large) else 0.0


def _curvature(statistics: DataStatistics) -> float:
    """The penalty stands in for runs that are missing. With many it only costs time. Noise bends a fit further."""
    if len(statistics.training_set.mu) >= _MANY_RUNS:
        return 0.0
    return round(float(np.clip(_CURVATURE_PER_NOISE * statistics.noise, *_CURVATURES)), 2)


def _final_share(statistics: DataStatistics) -> float:
    """A model of very few runs is asked how they go on, and their last snapshots say most about that."""
    return _FINAL_SHARE if are_few(*statistics.training_set.mu.shape) else 0.0


def _time_scale(statistics: DataStatistics, fast_start: bool) -> float:
    data = statistics.training_set
    duration = float((data.last_times - data.t[data.starts]).max())
    scale = max(min(duration / _LATENT_DURATION, statistics.change_time(fast_start)), data.typical_step)
    return float(f"{scale:.3g}")
