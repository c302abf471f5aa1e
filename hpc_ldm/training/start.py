"""A new run, which works out every setting that is open, once."""

import logging
import time
from functools import partial
from pathlib import Path
from typing import Any

from hpc_ldm.config.schema import Config
from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.splits import intervals
from hpc_ldm.data.survey import survey, visible_numbers
from hpc_ldm.data.training_set import TrainingSet
from hpc_ldm.model.search import EXACT
from hpc_ldm.model.storage.model_file import TrainingRecord
from hpc_ldm.provenance import provenance
from hpc_ldm.stopping import stop_requests
from hpc_ldm.training.budget import TIMED_STEPS, Pace, deadline_after, pilot_validator
from hpc_ldm.training.checkpoints import TrainState
from hpc_ldm.training.distributed import DistributedContext
from hpc_ldm.training.earlier_model import EarlierModel
from hpc_ldm.training.extra_loss import ExtraLoss, name_of
from hpc_ldm.training.facts import checked_constraints
from hpc_ldm.training.kind_choice import runner_up_seconds
from hpc_ldm.training.memory import snapshot_budget
from hpc_ldm.training.model_builder import ModelBuilder
from hpc_ldm.training.pilots import PilotLog, PilotSearch
from hpc_ldm.training.screening import screen_runs, warn_of_long_gaps
from hpc_ldm.training.trainer import Trainer
from hpc_ldm.training.validation import search_runs, validation_split

log = logging.getLogger(__name__)

_LEAST_LEFT = 0.1  # The run itself gets this share of a budget, however long its preparation took.
_OUTSIDE = 0.02  # This share is for starting the process, and for opening the finished model.
# A fitted model gains little from steps, so it gets no more unless a budget is stated and the fit is not exact.
_REFINEMENT_SECONDS = 20


def start_run(
    config: Config,
    store: DatasetStore,
    out: Path,
    context: DistributedContext,
    backend: str,
    extra_loss: ExtraLoss | None = None,
    earlier: EarlierModel | None = None,
) -> tuple[Trainer, TrainState]:
    """Reading the data, the statistics, the pilot runs and the timing all count against a budget of time."""
    started = time.monotonic()
    manifest = store.manifest
    store.verify(visible_numbers(manifest), context.map)
    surveyed = survey(store, context.map)
    is_fitted_again = earlier is not None and earlier.is_fitted_again(surveyed)
    found: dict[str, Any] = {}
    if earlier:
        config, found = earlier.config_for(config, len(manifest.splits["train"]), is_fitted_again)
    left_out, capped = screen_runs(manifest, surveyed, config.train.outlier_factor)
    room = snapshot_budget(config.train, context)
    training_set = TrainingSet(store, config.train.stride, room, context.map, left_out)
    warn_of_long_gaps(training_set)
    builder = ModelBuilder(config, manifest, training_set, context.size).agreed(context)
    inherited = earlier.found_constraints(config) if earlier else ()
    if refuted := checked_constraints(config.model, builder.statistics, manifest.fields, inherited):
        builder = builder.changed(refuted).agreed(context)
    earlier_steps = 0
    if earlier and not is_fitted_again:
        earlier_steps = earlier.steps()
        builder.start_from(earlier.spec_within(builder.spec), earlier.weights_for(builder.spec))
    if extra_loss:  # A fit by least squares would not see the term, so it takes no run's place.
        builder.kinds = builder.kinds[:1]

    validator_for = partial(pilot_validator, store, context, left_out, capped)

    def timed(builder: ModelBuilder) -> Pace:
        settings = builder.train_for(TIMED_STEPS)
        trainer = Trainer(builder.model(backend, context), training_set, settings, context, extra_loss)
        return Pace.of(trainer, validator_for(settings), budget)

    budget = 60 * (builder.train.minutes or 0.0)
    pace = None if builder.train.steps or builder.kind.search else timed(builder)

    def time_left(reserved: float = 0.0) -> tuple[float, float]:
        """Returns the seconds that are spent, and those that are left."""
        spent = context.on_leader(lambda: time.monotonic() - started)
        return spent, max(_LEAST_LEFT * budget, (1 - _OUTSIDE) * budget - spent - reserved)

    _, left = time_left()
    resumed = context.on_leader(lambda: PilotLog.resumed(out, surveyed.digest, config))
    progress = resumed or PilotLog(
        dataset_values=surveyed.digest,
        config=config,
        budget_steps=int(left / pace.step) if pace else builder.train.steps or 0,
    )
    started -= progress.seconds
    has_later_times = len(intervals(manifest, store.times(training_set.numbers[0]))["validation"]) > config.train.stride
    with stop_requests(context.leads) as stop:
        if progress.pilots:
            log.info("Resuming after %d pilot run(s).", len(progress.pilots))
        search = PilotSearch(
            progress=progress,
            save=lambda reached: context.on_leader(lambda: reached.write(out)),
            validator_for=validator_for,
            validation=partial(search_runs, store, config.train.stride, {*left_out, *capped}),
            has_own_runs=validation_split(manifest) != "train",
            has_later_times=has_later_times,
            budget=left,
            context=context,
            backend=backend,
            stop=stop,
        )
        if found:
            builder = search.run_against(builder, found)
        elif not earlier:
            builder = search.run(builder)

    settings = builder.train
    deadline = None
    if not settings.steps:
        pace = pace if pace and not builder.changes else timed(builder)
        calibrating = pace.calibration(budget, len(manifest.splits[validation_split(manifest)]))
        spent, left = time_left(calibrating + (runner_up_seconds(settings) if search.runner_up else 0.0))
        is_exact = any(pilot.outlook < EXACT for pilot in search.progress.pilots)
        if builder.kind.search and (is_exact or builder.is_open("train.minutes")):
            left = min(left, _REFINEMENT_SECONDS)
        steps, runs = pace.plan(left, config.train, len(manifest.splits[validation_split(manifest)]))
        settings = builder.train_for(steps).model_copy(update={"validation_runs": runs})
        deadline = deadline_after(spent, left)
        log.info("Of %g minutes, %.0f s go to about %d steps here.", settings.minutes, left, settings.steps)
    record = TrainingRecord(
        spec=builder.spec,
        train=settings,
        origin=config.origin,
        dataset=manifest.fingerprint(),
        dataset_values=surveyed.digest,
        left_out=left_out,
        capped=capped,
        validation_split=validation_split(manifest),
        # A run that keeps the weights also keeps the record of which settings were searched for.
        pilots=earlier.file.record.pilots if earlier and not found else search.progress.pilots,
        runner_up=search.runner_up,
        extra_loss=name_of(extra_loss),
        deadline=deadline,
        started_from=earlier.digest() if earlier else None,
        earlier_steps=earlier_steps,
        seen=earlier.seen_runs(store, surveyed) if earlier else (),
        provenance=provenance("torch"),
    )
    trainer = Trainer(builder.model(backend, context), training_set, settings, context, extra_loss)
    return trainer, TrainState(record, seconds=time.monotonic() - started)
