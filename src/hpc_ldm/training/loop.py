"""The training loop."""

import logging
import math
import time
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from hpc_ldm.model.model_file import BEST_NAME, MODEL_NAME, ModelFile, TrainingRecord, Validation
from hpc_ldm.progress import progress
from hpc_ldm.training.checkpoints import Checkpoint, write_checkpoint
from hpc_ldm.training.stepper import Stepper, diverged
from hpc_ldm.training.validation import Validator

log = logging.getLogger(__name__)


def fit(stepper: Stepper, validate: Validator, record: TrainingRecord, resumed: Checkpoint | None, out: Path) -> None:
    network, optimizer, replicas, settings = stepper.network, stepper.optimizer, stepper.replicas, record.train
    assert settings.steps is not None
    best = _restore(stepper, resumed) if resumed else {}
    step, seconds = (record.history[-1].step, record.history[-1].seconds) if record.history else (0, 0.0)
    started = time.monotonic() - seconds
    period = math.ceil(settings.steps / settings.validations)
    shared_state = stepper.part.shared_initial_state()
    initial_state = None if shared_state is None else torch.from_numpy(shared_state)

    with progress("Training", settings.steps, step) as advance:
        while step < settings.steps and not _out_of_patience(record):
            losses = []
            for _ in range(min(period, settings.steps - step)):
                losses.append(stepper(step))
                step += 1
                advance(1)

            error = validate(network, stepper.loss.relative_error)
            if not math.isfinite(error):
                raise diverged("the validation error", step, settings)
            loss = replicas.sum(torch.tensor(np.nanmean(losses), device=network.device)).item() / replicas.size
            validation = Validation(step=step, seconds=time.monotonic() - started, loss=loss, error=error)
            record = record.model_copy(update={"history": (*record.history, validation)})
            improved = record.best() is validation
            log.info("Step %d of %d: loss %.3e, validation %.3e%s", step, settings.steps, loss, error, " *" * improved)
            if improved:
                best = {name: weight.clone() for name, weight in network.state_dict().items()}
            if replicas.leads:
                tensors = {"weights": network.state_dict(), "best": best, "optimizer": optimizer.state()}
                write_checkpoint(out, Checkpoint(record, optimizer.steps, tensors))
                if improved:
                    ModelFile(record, best, initial_state).write(out / BEST_NAME)

    if step < settings.steps:
        log.info("Stopping early: no better validation error in the last %d.", settings.patience)
    if replicas.leads:
        ModelFile(record, best, initial_state).write(out / MODEL_NAME)
        (out / BEST_NAME).unlink(missing_ok=True)


def _restore(stepper: Stepper, checkpoint: Checkpoint) -> Mapping[str, Tensor]:
    stepper.network.load_state_dict(checkpoint.tensors["weights"])
    stepper.optimizer.steps = checkpoint.optimizer_steps
    for name, tensor in stepper.optimizer.state().items():
        tensor.copy_(checkpoint.tensors["optimizer"][name])
    return checkpoint.tensors["best"]


def _out_of_patience(record: TrainingRecord) -> bool:
    patience = record.train.patience
    return 0 < patience < len(record.history) and record.best() not in record.history[-patience:]
