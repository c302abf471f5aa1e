"""The training loop."""

import logging
import math
import time
from collections.abc import Callable

import torch

from hpc_ldm.model.storage.model_file import TrainingRecord
from hpc_ldm.progress import progress
from hpc_ldm.stopping import Stop
from hpc_ldm.training.checkpoints import TrainState
from hpc_ldm.training.folder import RunFolder
from hpc_ldm.training.schedule import learning_rate
from hpc_ldm.training.trainer import Trainer, diverged
from hpc_ldm.training.validation import Validator

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_CHECKPOINTS = 600
_STEPS_BETWEEN_POINTS = 20


def fit(
    trainer: Trainer,
    validate: Validator,
    state: TrainState,
    folder: RunFolder,
    stop: Stop,
    observe: Callable[[TrainingRecord], None],
) -> None:
    model, context, settings = trainer.model, trainer.context, state.record.train
    assert settings.steps is not None
    period, saved = math.ceil(settings.steps / settings.validations), time.monotonic()
    started = saved - state.seconds

    with progress("Training", settings.steps, state.step) as advance:
        while not state.finished:
            is_overdue = time.monotonic() - saved > _SECONDS_BETWEEN_CHECKPOINTS
            opinions = [trainer(state.step) / context.size, stop.requested(), is_overdue]
            loss, stops, saves = context.sum(torch.tensor(opinions, device=model.device)).tolist()
            state.count_step({"loss": loss}, time.monotonic() - started)
            advance(1)
            if state.step % _STEPS_BETWEEN_POINTS == 0:
                folder.plot(state.step, loss=loss, learning_rate=learning_rate(settings, state.step - 1))

            validation = None
            if state.step % period == 0 or state.step == settings.steps:
                error = validate(model, trainer.loss.relative_error)
                if not math.isfinite(error):
                    raise diverged("the validation error", state.step, settings)
                validation = state.count_validation(error, time.monotonic() - started, model.state_dict())
                mark = " *" if state.record.best() is validation else ""
                log.info(
                    "Step %d of %d: loss %.3e, validation %.3e%s",
                    *(state.step, settings.steps, validation.loss, error, mark),
                )
                folder.plot(state.step, validation_error=error)

            if validation or stops or saves:
                folder.save(state, trainer)
                saved = time.monotonic()
            if validation:
                observe(state.record)
            if stops and not state.finished:
                log.info("Stopped at step %d, with a checkpoint. The same command resumes.", state.step)
                stop.leave()

    if state.step < settings.steps:
        log.info("Stopping early: no better validation error in the last %d.", settings.patience)
    folder.finish(state)
