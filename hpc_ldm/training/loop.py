"""The training loop."""

import logging
import math
import time
from collections.abc import Callable

from hpc_ldm.model.storage.model_file import TrainingRecord, Validation
from hpc_ldm.progress import progress
from hpc_ldm.stopping import Stop
from hpc_ldm.training.budget import lateness
from hpc_ldm.training.checkpoints import TrainState
from hpc_ldm.training.folder import RunFolder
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
    """Steps, validates and writes checkpoints until the run is finished or asked to stop."""
    model = trainer.model
    settings = state.record.train
    assert settings.steps is not None
    trainer.earlier_steps = state.record.earlier_steps
    period = math.ceil(settings.steps / min(settings.validations, settings.steps))
    saved = time.monotonic()
    started = saved - state.seconds

    def validated() -> Validation:
        errors = validate.errors(model, trainer.loss.relative_error)
        error = errors.overall
        if not math.isfinite(error):
            log.warning("The validation error at step %d is not finite, and counts as the worst.", state.step)
            error = math.inf
        outlook = errors.outlook if model.kind.search and not settings.hold_back else None
        validation = state.count_validation(error, outlook, time.monotonic() - started, model.state_dict())
        _log_validation(validation, state.record)
        folder.plot(state.step, validation_error=error)
        return validation

    if model.kind.search and not state.record.history:  # A fitted start stays, unless the steps improve on it.
        validated()
        folder.save(state, trainer)
        observe(state.record)

    skipped = 0
    with progress("Training", settings.steps, state.step) as advance:
        while not state.finished:
            is_overdue = time.monotonic() - saved > _SECONDS_BETWEEN_CHECKPOINTS
            late = lateness(state.record.deadline, time.monotonic() - started, state.step / settings.steps)
            votes = (stop.requested(), is_overdue, *late)
            losses, (stops, saves, is_behind, must_end) = trainer.step_and_vote(state.step, votes)
            before = state.step
            state.count_step(losses, time.monotonic() - started)
            # A run that is behind its budget passes over ever more steps of its schedule, so that the rate still falls.
            skipped = skipped + 1 if is_behind else 0
            next_validation = min(settings.steps, period * math.ceil(state.step / period))
            state.step = settings.steps if must_end else min(state.step + skipped, next_validation)
            advance(state.step - before)
            if state.step // _STEPS_BETWEEN_POINTS > before // _STEPS_BETWEEN_POINTS:
                tagged = {name if name == "loss" else f"loss_terms/{name}": value for name, value in losses.items()}
                folder.plot(state.step, **tagged, learning_rate=trainer.rate(state.step - 1))

            validation = None
            if state.step % period == 0 or state.step == settings.steps:
                validation = validated()

            if validation or stops or saves:
                folder.save(state, trainer)
                saved = time.monotonic()
            if validation:
                observe(state.record)
            if stops and not state.finished:
                log.info("Stopped at step %d, with a checkpoint. The same command resumes.", state.step)
                stop.leave()

    if state.record.best() is None and not state.record.runner_up:
        raise diverged("every validation error", state.step, settings)
    if state.step < settings.steps:
        log.info("Stopping early: no better validation error in the last %d.", settings.patience)


def _log_validation(validation: Validation, record: TrainingRecord) -> None:
    if not validation.step:
        log.info("As fitted: validation %.3e", validation.error)
        return
    terms = " + ".join(f"{name} {value:.1e}" for name, value in validation.terms.items())
    log.info(
        "Step %d of %d: loss %.3e, validation %.3e%s (loss = %s)",
        validation.step,
        record.train.steps,
        validation.loss,
        validation.error,
        " *" if record.best() is validation else "",
        terms,
    )
