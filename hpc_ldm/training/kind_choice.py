"""Which kind of model a run ends with.

A kind with a search is fitted in seconds, and the other needs the whole run to show its worth. So the fitted model is
taken at once only if it is far ahead of the other's pilot. Otherwise it waits as the runner-up until the run is over.
"""

import logging
import math
from collections.abc import Callable

import numpy as np

from hpc_ldm.config.schema import TrainSettings
from hpc_ldm.model.data_statistics import DataStatistics
from hpc_ldm.model.projection import SMALLEST_NORM
from hpc_ldm.model.storage.model_file import Pilot
from hpc_ldm.training.budget import deadline_after
from hpc_ldm.training.checkpoints import TrainState
from hpc_ldm.training.model_builder import new_model
from hpc_ldm.training.trainer import Trainer
from hpc_ldm.training.validation import FAILED, Validator

log = logging.getLogger(__name__)

_USUAL_FALL = 0.6  # A run's error falls about as this power of its steps.
_LUCK = 2.0  # At best it falls in proportion to them, and later pilots gain this factor.
_FOR_RUNNER_UP = 0.04


def runner_up_seconds(settings: TrainSettings) -> float:
    """Returns the seconds that a run with a budget leaves to its runner-up."""
    return _FOR_RUNNER_UP * 60 * (settings.minutes or 0.0)


def expected_error(error: float, longer: float, statistics: DataStatistics) -> float:
    """Foretells the error of a run that is so many times `longer` than its pilot."""
    return _fallen(error, max(1.0, longer) ** _USUAL_FALL, statistics)


def least_error(error: float, longer: float, statistics: DataStatistics) -> float:
    """Returns an error that such a run will hardly get below."""
    return _fallen(error, _LUCK * max(1.0, longer), statistics)


def runner_up_if_better(
    trainer: Trainer, state: TrainState, validator_for: Callable[[TrainSettings], Validator]
) -> tuple[Trainer, TrainState] | None:
    """Compares a finished run with its runner-up, and returns that one's run if it is better."""
    record = state.record
    if not record.runner_up:
        return None
    context = trainer.context
    errors = FAILED
    if state.best:
        trainer.model.load_state_dict(state.best)
        errors = validator_for(record.runner_up.train).errors(trainer.model, trainer.loss.relative_error)
    ended = Pilot(settings={"model.kind": record.spec.settings.kind}, seconds=state.seconds, **errors._asdict())
    if ended.outlook <= record.runner_up.outlook:
        return None
    spec = record.runner_up.spec
    settings = record.runner_up.train
    log.info(
        "Taking the %s model after all, with %.2e against %.2e.",
        spec.settings.kind,
        record.runner_up.outlook,
        ended.outlook,
    )
    statistics = DataStatistics(trainer.training_set, settings.noise)
    model = new_model(spec, settings, statistics, trainer.model.backend, context)
    deadline = record.deadline and deadline_after(state.seconds, runner_up_seconds(record.train))
    changes = {"spec": spec, "train": settings, "runner_up": None, "history": (), "pilots": (*record.pilots, ended)}
    return Trainer(model, trainer.training_set, settings, context), TrainState(
        record.model_copy(update=changes | {"deadline": deadline}), seconds=state.seconds
    )


def _fallen(error: float, factor: float, statistics: DataStatistics) -> float:
    """Divides what stands above the data's noise."""
    data = statistics.training_set
    values = statistics.snapshots.reshape(-1, data.snapshot_size // len(data.zero_level), len(data.zero_level))
    sizes = np.sqrt(np.mean((values - data.zero_level.astype(np.float64)) ** 2, 1))
    floored = np.maximum(sizes, SMALLEST_NORM * sizes.mean(0))
    shares = np.divide(data.spread, floored, out=np.zeros_like(sizes), where=floored > 0)
    noise = min(error, statistics.noise * float(shares.mean()))
    return math.hypot(noise, math.sqrt(error**2 - noise**2) / factor)
