"""Turns a budget of time into steps, by timing a few and a validation."""

import time
from collections.abc import Collection
from dataclasses import dataclass

from hpc_ldm.config.schema import TrainSettings
from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.model.storage.model_file import Deadline
from hpc_ldm.training.distributed import DistributedContext
from hpc_ldm.training.optimizer import REFRESH_STEPS
from hpc_ldm.training.trainer import Trainer
from hpc_ldm.training.twin import twin_steps
from hpc_ldm.training.validation import Validator

TIMED_STEPS = REFRESH_STEPS
FEW_RUNS = 16  # So many runs of `val` are timed, and judge a pilot. No budget validates on fewer.
_RESERVE = 0.05  # This share is left for checkpoints, and for a machine that slows down.
_FOR_FINISHING = 0.02  # This part of it is for the last validation and the model file.
_FOR_VALIDATION = 0.07
_FOR_TIMING = 0.02
_STRIDE = 17  # It has no factor in common with the timed steps.
_LEAST_FOR_STEPS = 0.25
_CALIBRATED = 8  # Calibrating on a run takes about so many times as long as validating on it.


def pilot_validator(
    store: DatasetStore,
    context: DistributedContext,
    left_out: Collection[int],
    capped: Collection[int],
    settings: TrainSettings,
) -> Validator:
    """Makes the validator that is timed, and that judges pilots and kinds of model."""
    few = settings.model_copy(update={"validation_runs": settings.validation_runs or FEW_RUNS})
    return Validator(store, few, context, left_out, capped, balances=True)


@dataclass(frozen=True)
class Pace:
    """The seconds that a step takes, and those that validating one run does."""

    step: float
    validated_run: float

    @staticmethod
    def of(trainer: Trainer, validator: Validator, budget: float) -> "Pace":
        """Times one cycle of a throwaway trainer's optimiser, or what a budget of seconds can spare of it.

        Every rank gets the leader's times.
        """
        trainer.step(0)
        started = time.perf_counter()
        for count in range(1, TIMED_STEPS + 1):
            is_enough = time.perf_counter() - started > _FOR_TIMING * budget
            # This order soon reaches the last steps, whose windows may be longer.
            if trainer.step_and_vote(count * _STRIDE % TIMED_STEPS, [is_enough])[1][0]:
                break
        stepped = time.perf_counter()
        validator.errors(trainer.model, trainer.loss.relative_error)
        pace = Pace((stepped - started) / count, max(1e-9, time.perf_counter() - stepped) / validator.run_count)
        return trainer.context.on_leader(lambda: pace)

    def calibration(self, seconds: float, available: int) -> float:
        """Foretells the seconds of the calibration after a run of so many, where `val` has so many runs."""
        return (
            twin_steps(int(seconds / self.step)) * self.step
            + _CALIBRATED * min(available, FEW_RUNS) * self.validated_run
        )

    def plan(self, seconds: float, given: TrainSettings, available: int) -> tuple[int, int]:
        """Returns the steps and `train.validation_runs` that fit, where `val` has so many runs `available`."""
        each_run = given.validations * self.validated_run
        runs = given.validation_runs
        if runs is None:
            affordable = max(FEW_RUNS, int(_FOR_VALIDATION * seconds / each_run))
            runs = affordable if affordable < available else 0
        left = (1 - _RESERVE) * seconds - each_run * min(runs or available, available)
        return max(1, int(max(left, _LEAST_FOR_STEPS * seconds) / self.step)), runs


def deadline_after(spent: float, left: float) -> Deadline:
    """Takes the seconds that a run has spent, and those that its steps and validations are planned in."""
    return Deadline(seconds=spent + (1 - _FOR_FINISHING) * left, planned=(1 - _RESERVE) * left)


def lateness(deadline: Deadline | None, seconds: float, share_done: float) -> tuple[bool, bool]:
    """Tells whether the steps that are left would pass the deadline at their planned pace, and whether it has come."""
    if deadline is None:
        return False, False
    return seconds + (1 - share_done) * deadline.planned > deadline.seconds, seconds > deadline.seconds
