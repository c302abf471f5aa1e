"""Short pilot runs, which settle what statistics cannot. Each is validated on later times than it trains on."""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch

from hpc_ldm.config.schema import Config, TrainSettings
from hpc_ldm.errors import DamagedFileError, DivergedError
from hpc_ldm.model.storage.location import CHECKPOINTS_NAME, PILOTS_NAME
from hpc_ldm.model.storage.model_file import Pilot
from hpc_ldm.records import VersionedRecord
from hpc_ldm.stopping import Stop
from hpc_ldm.training.alternatives import questions
from hpc_ldm.training.distributed import DistributedContext
from hpc_ldm.training.model_builder import ModelBuilder
from hpc_ldm.training.trainer import Trainer
from hpc_ldm.training.validation import Validator

log = logging.getLogger(__name__)

_SHARE = 1 / 3  # The pilots take at most this share of the budget, or this many steps for each stated one.
_PLANNED = 8
_STEPS = (200, 1000)
_STEPS_BETWEEN_POLLS = 10
_MARGIN = 1.1
_COST_EXPONENT = 0.5  # A run's error falls about as this power of its steps.


class PilotLog(VersionedRecord):
    """The pilots that have ended, so that a killed run goes on with the next."""

    FORMAT = "pilots"

    dataset_values: str
    config: Config
    budget_steps: int  # The whole run would take this many steps without them.
    pilots: tuple[Pilot, ...] = ()

    @property
    def steps(self) -> int:
        return min(max(round(_SHARE * self.budget_steps / _PLANNED), _STEPS[0]), _STEPS[1])

    @staticmethod
    def path(run: Path) -> Path:
        return run / CHECKPOINTS_NAME / PILOTS_NAME

    def write(self, run: Path) -> None:
        self.write_file(self.path(run))

    @classmethod
    def resumed(cls, run: Path, dataset_values: str, config: Config) -> "PilotLog | None":
        """Reads the log of the same data and settings. Any other is only a few short runs, and is written over."""
        if not cls.path(run).is_file():
            return None
        try:
            found = cls.read_file(cls.path(run))
        except DamagedFileError as error:
            log.warning("The pilot runs start again: %s", error)
            return None
        is_same = found.config.model == config.model and _without_memory(found.config) == _without_memory(config)
        return found if is_same and found.dataset_values == dataset_values else None


@dataclass
class PilotSearch:
    """Asks one question after another, and keeps each alternative whose pilot is clearly better.

    Every rank trains each pilot, and takes the leader's alternatives and times, so all of them decide alike.
    """

    progress: PilotLog
    save: Callable[[PilotLog], None]
    validator_for: Callable[[TrainSettings], Validator]
    hold_back: float
    context: DistributedContext
    backend: str
    stop: Stop

    def run(self, builder: ModelBuilder) -> ModelBuilder:
        for question in questions(builder):
            for alternative in self.context.on_leader(lambda: list(question(builder))):  # noqa: B023
                other = builder.changed(alternative.settings).agreed(self.context)
                if not self._affords(builder, other):
                    return builder
                kept = self._pilot(builder, "the statistics' choice")
                tried = self._pilot(other, alternative.name)
                if self._is_better(tried, kept):
                    log.info("Taking %s.", alternative.name)
                    builder = other
        return builder

    def _is_better(self, tried: Pilot, kept: Pilot) -> bool:
        """Under a budget of time, a dearer step must make up for the steps that it costs."""
        cost = 1.0 if self.progress.config.train.steps else tried.seconds / kept.seconds
        return tried.score * _MARGIN * max(1.0, cost) ** _COST_EXPONENT < kept.score

    def _affords(self, *builders: ModelBuilder) -> bool:
        done = self.progress.pilots
        missing = sum(self._done(builder) is None for builder in builders)
        settings = self.progress.config.train
        if settings.steps or not done:
            return (len(done) + missing) * self.progress.steps <= _SHARE * self.progress.budget_steps + _PLANNED
        seconds = [pilot.seconds for pilot in done]
        minutes = builders[0].train.minutes or 0.0
        return not missing or sum(seconds) + missing * sum(seconds) / len(seconds) <= _SHARE * 60 * minutes

    def _done(self, builder: ModelBuilder) -> Pilot | None:
        return next((pilot for pilot in self.progress.pilots if pilot.settings == builder.changes), None)

    def _pilot(self, builder: ModelBuilder, name: str) -> Pilot:
        if done := self._done(builder):
            return done
        started = time.monotonic()
        trained, later = self._errors(builder)
        seconds = self.context.on_leader(lambda: time.monotonic() - started)
        pilot = Pilot(settings=builder.changes, trained=trained, later=later, seconds=seconds)
        log.info("Pilot with %s: %.2e at the trained times, %.2e later (%.0f s).", name, trained, later, seconds)
        self.progress = self.progress.model_copy(update={"pilots": (*self.progress.pilots, pilot)})
        self.save(self.progress)
        return pilot

    def _errors(self, builder: ModelBuilder) -> tuple[float, float]:
        """A pilot that diverges has the worst errors."""
        context = self.context
        if builder.given.train.hold_back is None:
            builder = builder.changed({"train.hold_back": self.hold_back}).agreed(context)
        settings = builder.train_for(self.progress.steps)
        model = builder.model(self.backend, context).to(context.device)
        trainer = Trainer(model, builder.training_set, settings, context)
        try:
            for step in range(self.progress.steps):
                trainer.step(step)
                if step % _STEPS_BETWEEN_POLLS == 0:
                    self._leave_if_asked()
        except DivergedError:
            return math.inf, math.inf
        trained, later = self.validator_for(settings).errors(model, trainer.loss.relative_error)
        return (trained, later) if math.isfinite(trained + later) else (math.inf, math.inf)

    def _leave_if_asked(self) -> None:
        if self.context.sum(torch.tensor(float(self.stop.requested()), device=self.context.device)).item():
            log.info("Stopped after %d pilot run(s). The same command resumes.", len(self.progress.pilots))
            self.stop.leave()


def _without_memory(config: Config) -> dict[str, object]:
    return config.train.model_dump(exclude={"memory"})
