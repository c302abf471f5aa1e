"""Short pilot runs, which settle what statistics cannot. Each is validated on later times than it trains on."""

import logging
import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch

from hpc_ldm.config.schema import Config, TrainSettings
from hpc_ldm.errors import DamagedFileError, DivergedError, TooLargeError
from hpc_ldm.model.alternative import Alternative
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
_LARGEST_SHARE = 0.45
_PLANNED = 6
_STEPS = (300, 1000)
_STEPS_BETWEEN_POLLS = 10
_COST_EXPONENT = 0.8  # A run's error falls about as this power of its steps.
_WORST = (math.inf, math.inf)


class _OutOfTimeError(Exception):
    """The next pilot would not fit in the search's share of the budget."""


class PilotLog(VersionedRecord):
    """The pilots that have ended, so that a killed run goes on with the next."""

    FORMAT = "pilots"

    dataset_values: str
    config: Config
    budget_steps: int  # The whole run would take this many steps without them.
    pilots: tuple[Pilot, ...] = ()

    @property
    def steps(self) -> int:
        return min(max(int(_SHARE * self.budget_steps / _PLANNED), _STEPS[0]), _STEPS[1])

    @property
    def seconds(self) -> float:
        return sum(pilot.seconds for pilot in self.pilots)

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
        is_same = _without_memory(found.config) == _without_memory(config)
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
    budget: float  # The whole run has this many seconds, unless its steps are stated.
    context: DistributedContext
    backend: str
    stop: Stop

    def run(self, builder: ModelBuilder) -> ModelBuilder:
        """Returns the builder of the best settings that there was time for."""
        with suppress(_OutOfTimeError):
            for question in questions(builder):
                alternative = self.context.on_leader(partial(question, builder))
                if alternative and builder.is_open(*alternative.settings):
                    builder = self._better(builder, alternative)
        return builder

    def _better(self, builder: ModelBuilder, alternative: Alternative) -> ModelBuilder:
        """Under a budget of time, a dearer step must also make up for the steps that it costs."""
        changes = builder.changes | builder.open_among(alternative.companions) | alternative.settings
        self._require_room_for(sum(self._done(settings) is None for settings in (builder.changes, changes)))
        other = builder.changed(changes).agreed(self.context)
        kept = self._pilot(builder, "the statistics' choice")
        tried = self._pilot(other, alternative.name)
        cost = 1.0 if self.progress.config.train.steps else max(1.0, tried.seconds / kept.seconds)
        if not tried.score * alternative.margin * cost**_COST_EXPONENT < kept.score:
            return builder
        log.info("Taking %s.", alternative.name)
        return other

    def _require_room_for(self, count: int) -> None:
        """Stated steps are counted, so that the same command finds the same settings on any machine."""
        done = len(self.progress.pilots)
        if self.progress.config.train.steps or not done:
            has_room = (done + count) * self.progress.steps <= _SHARE * self.progress.budget_steps
        else:
            has_room = self.progress.seconds * (done + count) / done <= _SHARE * self.budget
        if count and not has_room:
            raise _OutOfTimeError

    def _done(self, changes: dict[str, Any]) -> Pilot | None:
        return next((pilot for pilot in self.progress.pilots if pilot.settings == changes), None)

    def _pilot(self, builder: ModelBuilder, name: str) -> Pilot:
        if done := self._done(builder.changes):
            return done
        started = time.monotonic()
        try:
            trained, later = self._errors(builder, started)
        except (DivergedError, TooLargeError):
            trained, later = _WORST
        seconds = self.context.on_leader(lambda: time.monotonic() - started)
        pilot = Pilot(settings=builder.changes, trained=trained, later=later, seconds=seconds)
        self.progress = self.progress.model_copy(update={"pilots": (*self.progress.pilots, pilot)})
        self.save(self.progress)
        log.info("Pilot with %s: %.2e at the trained times, %.2e later (%.0f s).", name, trained, later, seconds)
        return pilot

    def _errors(self, builder: ModelBuilder, started: float) -> tuple[float, float]:
        context = self.context
        # Long final windows pay only once the short ones are well fitted.
        for_pilots = {"train.hold_back": self.hold_back, "train.final_window": 0}
        builder = builder.changed(builder.open_among(for_pilots)).agreed(context)
        settings = builder.train_for(self.progress.steps)
        trainer = Trainer(builder.model(self.backend, context), builder.training_set, settings, context)
        for step in range(self.progress.steps):
            trainer.step(step)
            if step % _STEPS_BETWEEN_POLLS == 0 and self._must_end(started):
                return _WORST
        errors = self.validator_for(settings).errors(trainer.model, trainer.loss.relative_error)
        return errors if math.isfinite(sum(errors)) else _WORST

    def _must_end(self, started: float) -> bool:
        """Leaves if any rank is asked to stop, and tells whether a pilot that is far dearer than foreseen overruns."""
        spent = self.progress.seconds + time.monotonic() - started
        overruns = not self.progress.config.train.steps and spent > _LARGEST_SHARE * self.budget
        votes = torch.tensor([float(self.stop.requested()), float(overruns)], device=self.context.device)
        stops, ends = self.context.sum(votes).tolist()
        if stops:
            log.info("Stopped after %d pilot run(s). The same command resumes.", len(self.progress.pilots))
            self.stop.leave()
        return ends > 0


def _without_memory(config: Config) -> dict[str, object]:
    return config.model_dump(exclude={"train": {"memory"}})
