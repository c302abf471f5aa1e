"""Short pilot runs, which settle what statistics cannot. Each is validated on later times than it trains on."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch

from hpc_ldm.config.schema import HELD_BACK, Config, Kind, TrainSettings
from hpc_ldm.data.trajectory import Excerpt
from hpc_ldm.errors import DamagedFileError, DivergedError, TooLargeError
from hpc_ldm.model.alternative import Alternative
from hpc_ldm.model.kinds import KINDS
from hpc_ldm.model.search import SearchTask
from hpc_ldm.model.storage.location import CHECKPOINTS_NAME, PILOTS_NAME
from hpc_ldm.model.storage.model_file import Pilot, RunnerUp
from hpc_ldm.records import VersionedRecord
from hpc_ldm.stopping import Stop
from hpc_ldm.training.alternatives import questions
from hpc_ldm.training.distributed import DistributedContext
from hpc_ldm.training.kind_choice import expected_error, least_error
from hpc_ldm.training.loss import RelativeError
from hpc_ldm.training.model_builder import ModelBuilder
from hpc_ldm.training.trainer import Trainer
from hpc_ldm.training.validation import FAILED, Errors, Validator

log = logging.getLogger(__name__)

_SHARE = 1 / 3  # The pilots take at most this share of the budget, or this many steps for each stated one.
_LARGEST_SHARE = 0.45
_PLANNED = 6
_STEPS = (300, 1000)
_STEPS_BETWEEN_POLLS = 10
_COST_EXPONENT = 0.8  # A run's error falls about as this power of its steps.
_LEAST_EFFORT = 0.2  # Whoever states few steps wants a quick run, and gets a shorter search too.
# A pilot shows chaos if its error at the trained times is above the first, and grows by the second after them.
_CHAOTIC_ERROR = 2e-2
_CHAOTIC_GROWTH = 1.8
_RUNNER_UP_STEPS = 200  # It comes to these when the budget is spent.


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
        """A run that is too short for two whole pilots has only the one that chooses the kind."""
        whole = min(max(int(_SHARE * self.budget_steps / _PLANNED), _STEPS[0]), _STEPS[1])
        return max(1, min(whole, int(_SHARE * self.budget_steps / 2)))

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
    validation: Callable[[], Iterator[Excerpt]]
    has_own_runs: bool  # The dataset has a `val` split.
    has_later_times: bool  # It has times after the trained ones to validate on, so a pilot holds none back.
    budget: float  # The rest of the run has this many seconds, unless its steps are stated.
    context: DistributedContext
    backend: str
    stop: Stop
    runner_up: RunnerUp | None = None

    def run(self, builder: ModelBuilder) -> ModelBuilder:
        """Returns the builder of the best settings that there was time for."""
        for kind in builder.kinds:
            if KINDS[kind].search:
                builder = self._better_kind(builder, kind)
        with suppress(_OutOfTimeError):
            for question in () if builder.kind.search else questions(builder):
                alternative = self.context.on_leader(partial(question, builder))
                if alternative and builder.is_open(*alternative.settings):
                    kept, other, tried = self._both_pilots(builder, alternative)
                    if alternative.suits_chaos and self._shows_chaos(kept) and tried.score < math.inf:
                        log.info("Taking %s: errors grow as in chaos, where pilots differ by luck.", alternative.name)
                        return other
                    if self._is_better(tried, kept, alternative.margin):
                        log.info("Taking %s.", alternative.name)
                        builder = other
        return builder

    def run_against(self, builder: ModelBuilder, earlier: dict[str, Any]) -> ModelBuilder:
        """Searches as `run` does, and keeps an `earlier` model's settings if their fit is no worse."""
        kept = builder.changed(earlier).agreed(self.context)
        outlook = self._pilot(kept, "the earlier settings").outlook
        searched = self.run(builder)
        fit = self._done(searched.changes)
        return searched if fit and fit.outlook < outlook else kept

    def _better_kind(self, builder: ModelBuilder, kind: Kind) -> ModelBuilder:
        """Fits a kind that has a search, and takes it at once or keeps it as the runner-up."""
        if builder.kinds == [kind]:
            found = self._searched(builder, kind, math.inf, math.inf)
            return builder.changed(found).agreed(self.context) if found else builder
        pilot = self._pilot(builder, "the statistics' choice")
        longer = (1 - _SHARE) * self.progress.budget_steps / self.progress.steps
        rival, later_rival, least = self.context.on_leader(
            lambda: (
                expected_error(pilot.outlook, longer, builder.statistics),
                expected_error(pilot.later, longer, builder.statistics),
                least_error(pilot.outlook, longer, builder.statistics),
            )
        )
        try:
            found = self._searched(builder, kind, rival, later_rival)
        except TooLargeError as error:
            log.info("The %s model is passed over: %s", kind, error)
            return builder
        fit = self._done(found) if found else None
        if not (fit and fit.outlook < math.inf):
            return builder
        fitted = builder.changed(found).agreed(self.context)
        if fit.outlook < least:
            log.info("Taking the %s model, since the other will hardly get below %.2e.", kind, least)
            return fitted
        settings = fitted.train_for(builder.given.train.steps or _RUNNER_UP_STEPS)
        self.runner_up = RunnerUp(spec=fitted.spec, train=settings, outlook=fit.outlook)
        return builder

    def _searched(self, builder: ModelBuilder, kind: Kind, rival: float, later_rival: float) -> dict[str, Any]:
        """Returns the settings that the leader's search finds. Their fit is validated, and logged as a pilot."""
        for pilot in self.progress.pilots:
            if pilot.settings.get("model.kind") == kind:
                return pilot.settings
        started = time.monotonic()
        steps = self.progress.config.train.steps
        search = KINDS[kind].search
        assert search is not None
        task = SearchTask(
            statistics=builder.statistics,
            stride=builder.train.stride,
            is_open=builder.is_open,
            spec_with=lambda settings: builder.changed({"model.kind": kind, **settings}).spec,
            validation=self.validation,
            has_own_runs=self.has_own_runs,
            rival=rival,
            later_rival=later_rival,
            effort=min(1.0, max(_LEAST_EFFORT, steps / _STEPS[0])) if steps else 1.0,
            seconds=math.inf if steps else _LARGEST_SHARE * self.budget,
            poll=self.stop.requested,
        )
        found = self.context.on_leader(lambda: search(task))
        self._must_end(started)
        if not found:
            return {}
        builder = builder.changed({"model.kind": kind, **found}).agreed(self.context)
        return self._pilot(builder, f"the {kind} model", started).settings

    def _both_pilots(self, builder: ModelBuilder, alternative: Alternative) -> tuple[Pilot, ModelBuilder, Pilot]:
        """Returns the present settings' pilot, and the alternative's builder and pilot."""
        changes = builder.changes | builder.open_among(alternative.companions) | alternative.settings
        self._require_room_for(sum(self._done(settings) is None for settings in (builder.changes, changes)))
        other = builder.changed(changes).agreed(self.context)
        return self._pilot(builder, "the statistics' choice"), other, self._pilot(other, alternative.name)

    def _shows_chaos(self, pilot: Pilot) -> bool:
        grows = _CHAOTIC_GROWTH * pilot.trained < pilot.later < math.inf
        return self.has_own_runs and pilot.trained > _CHAOTIC_ERROR and grows

    def _is_better(self, tried: Pilot, kept: Pilot, margin: float) -> bool:
        """Under a budget of time, a dearer step must also make up for the steps that it costs."""
        cost = 1.0 if self.progress.config.train.steps else max(1.0, tried.seconds / kept.seconds)
        return tried.score * margin * cost**_COST_EXPONENT < kept.score

    def _require_room_for(self, count: int) -> None:
        """Stated steps are counted, so that the same command finds the same settings on any machine."""
        trained = [pilot.seconds for pilot in self.progress.pilots if "model.kind" not in pilot.settings]
        done = len(trained)
        if self.progress.config.train.steps or not done:
            has_room = (done + count) * self.progress.steps <= _SHARE * self.progress.budget_steps
        else:
            has_room = sum(trained) * (done + count) / done <= _SHARE * self.budget
        if count and not (has_room and self.progress.steps >= _STEPS[0]):
            raise _OutOfTimeError

    def _done(self, changes: dict[str, Any]) -> Pilot | None:
        return next((pilot for pilot in self.progress.pilots if pilot.settings == changes), None)

    def _pilot(self, builder: ModelBuilder, name: str, started: float | None = None) -> Pilot:
        if done := self._done(builder.changes):
            return done
        started = started or time.monotonic()
        try:
            errors = self._errors(builder, started)
        except (DivergedError, TooLargeError):
            errors = FAILED
        seconds = self.context.on_leader(lambda: time.monotonic() - started)
        pilot = Pilot(settings=builder.changes, seconds=seconds, **errors._asdict())
        self.progress = self.progress.model_copy(update={"pilots": (*self.progress.pilots, pilot)})
        self.save(self.progress)
        log.info("Pilot with %s: %.2e at the trained times, %.2e later (%.0f s).", name, *errors[:2], seconds)
        return pilot

    def _errors(self, builder: ModelBuilder, started: float) -> Errors:
        context = self.context
        if builder.kind.search:  # Such a model is judged as it is fitted.
            model = builder.model(self.backend, context)
            return self.validator_for(builder.train).errors(model, RelativeError(model, builder.training_set))
        # Long final windows pay only once the short ones are well fitted.
        for_pilots = {"train.hold_back": 0.0 if self.has_later_times else HELD_BACK, "train.final_window": 0}
        builder = builder.changed(builder.open_among(for_pilots)).agreed(context)
        settings = builder.train_for(self.progress.steps)
        trainer = Trainer(builder.model(self.backend, context), builder.training_set, settings, context)
        for step in range(self.progress.steps):
            trainer.step(step)
            if step % _STEPS_BETWEEN_POLLS == 0 and self._must_end(started):
                return FAILED
        return self.validator_for(settings).errors(trainer.model, trainer.loss.relative_error)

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
