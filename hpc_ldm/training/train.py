"""`train`: starts a run in its folder, resumes it, or leaves a finished one alone."""

import json
import logging
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch

from hpc_ldm.config.loading import ConfigLike, load_config
from hpc_ldm.config.resuming import SettingsComparison, flat_settings
from hpc_ldm.config.schema import Config
from hpc_ldm.data.dataset import Dataset, DatasetStore, folder_of
from hpc_ldm.data.survey import holds_same_data, survey, visible_numbers
from hpc_ldm.data.training_set import TrainingSet
from hpc_ldm.errors import DamagedFileError, HpcLdmError
from hpc_ldm.files import PathLike, refresh_listing
from hpc_ldm.kernels.torch_state import single_thread_after_fork, true_float32
from hpc_ldm.machine import within_memory
from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel
from hpc_ldm.model.storage.location import MODEL_NAME
from hpc_ldm.model.storage.model_file import TrainingRecord, read_model
from hpc_ldm.model.surrogate import Surrogate, load
from hpc_ldm.progress import shown_in_notebooks
from hpc_ldm.stopping import stop_requests
from hpc_ldm.training import memory
from hpc_ldm.training.backends import place
from hpc_ldm.training.budget import pilot_validator
from hpc_ldm.training.calibrate import calibrate
from hpc_ldm.training.checkpoints import Checkpoint, TrainState, newest_checkpoint
from hpc_ldm.training.config_file import config_of, config_path, save_config
from hpc_ldm.training.defaults import step_refinement
from hpc_ldm.training.distributed import DistributedContext, distributed_context
from hpc_ldm.training.earlier_model import EarlierModel
from hpc_ldm.training.extra_loss import ExtraLoss, check_extra_loss, require_same_extra_loss
from hpc_ldm.training.facts import meaning
from hpc_ldm.training.folder import RunFolder, claimed, require_no_foreign_files
from hpc_ldm.training.kind_choice import runner_up_if_better
from hpc_ldm.training.loop import fit
from hpc_ldm.training.recalibrate import recalibrate
from hpc_ldm.training.screening import warn_without_validation
from hpc_ldm.training.start import start_run
from hpc_ldm.training.tolerance import extreme_runs, with_tolerance
from hpc_ldm.training.trainer import Trainer
from hpc_ldm.training.validation import Validator

log = logging.getLogger(__name__)

_FEW_WINDOWS = 16


@shown_in_notebooks()
def train(
    data: PathLike | Dataset,
    out: PathLike,
    config: ConfigLike = None,
    *,
    device: str | torch.device = "auto",
    backend: str = "auto",
    extra_loss: ExtraLoss | None = None,
    start_from: PathLike | Surrogate | None = None,
) -> Surrogate:
    """Trains on a dataset, or resumes, and writes `out/model.safetensors`. A finished run is left as it is.

    Under torchrun every rank must call it. Under srun or mpiexec, only the command joins the tasks.

    Args:
        data: A dataset, or its folder.
        out: The run's folder. A run that has begun there keeps its settings, and refuses others that are stated.
        config: A preset's name, a TOML file, or a mapping of the same form. What it leaves open is worked out.
        device: "cpu", "cuda", "cuda:N", or "auto" for a GPU where there is one.
        backend: "auto", "reference", "cpu" or "triton". Only "auto" falls back to the PyTorch reference.
        extra_loss: A function (prediction, truth, t, mu) whose result is added to the loss. It gets tensors in physical
            units with a row for each snapshot, and returns their mean or a value for each.
        start_from: A model or what `load` takes, to go on from as `--from` does. With `train.steps = 0` it is only
            calibrated.

    Returns:
        The surrogate with the best validation error, or with `extra_loss` that of the last step.
    """
    single_thread_after_fork()
    settings = load_config(config)
    store = DatasetStore(folder_of(data))
    check_extra_loss(extra_loss)
    earlier = None if start_from is None else EarlierModel.opened(start_from, store, settings, Path(out))
    with distributed_context(device) as context, within_memory("Training", memory.REMEDY):
        complete_run(settings, store, Path(out), context, backend, extra_loss=extra_loss, earlier=earlier)
    refresh_listing(Path(out))  # The leader may have written the model on another node.
    return load(Path(out), context.device, backend)


def complete_run(
    config: Config,
    store: DatasetStore,
    out: Path,
    context: DistributedContext,
    backend: str,
    observe: Callable[[TrainingRecord], None] = lambda _: None,
    extra_loss: ExtraLoss | None = None,
    earlier: EarlierModel | None = None,
) -> None:
    """Takes the run in `out` to its end. `observe` gets the record as it stood at each validation, earlier ones too."""
    if out.exists() and not out.is_dir():
        raise HpcLdmError(f"{out} is a file. A run needs a folder.")
    if config.train.steps == 0:
        if not earlier:
            raise HpcLdmError("train.steps = 0 only calibrates the model that --from names. Give one, or some steps.")
        with true_float32(), torch.inference_mode(False), torch.enable_grad():
            recalibrate(earlier, config, store, out, context, backend)
        return
    if context.on_leader((out / MODEL_NAME).exists):
        record = _finished_record(out)
        _check_same_run(record, config, store, out, earlier)
        require_same_extra_loss(record.extra_loss, extra_loss, out)
        log.info("The run in %s is finished, and is left as it is.", out)
        _replay(record, observe)
        return
    with claimed(out, context) as check_claim, true_float32(), torch.inference_mode(False), torch.enable_grad():
        refresh_listing(out)
        checkpoint = newest_checkpoint(out)
        context.on_leader(lambda: require_no_foreign_files(out, checkpoint))
        if checkpoint:
            store.verify(visible_numbers(store.manifest), context.map)
            _check_same_run(checkpoint.record, config, store, out, earlier)
            require_same_extra_loss(checkpoint.record.extra_loss, extra_loss, out)
            trainer, state = _resume(checkpoint, config, store, context, backend, extra_loss)
        else:
            trainer, state = start_run(config, store, out, context, backend, extra_loss, earlier)
        warn_without_validation(store.manifest)
        _replay(state.record, observe)

        def trained(trainer: Trainer, state: TrainState) -> RunFolder:
            record = state.record
            saved = context.on_leader(lambda: save_config(out, record, config.files))
            if not record.history and not state.step:
                _announce_defaults(config, config_of(record), saved, earlier)
            _announce_training(trainer)
            # A run of format version 1, which names no split, keeps the measure that its history is in.
            balances = record.validation_split == "train" or bool(record.train.hold_back)
            validator = Validator(store, trainer.settings, context, record.left_out, record.capped, balances)
            folder = RunFolder(out, state, trainer, check_claim)
            with stop_requests(context.leads) as stop:
                fit(trainer, validator, state, folder, stop, observe)
            return folder

        folder = trained(trainer, state)
        validator_for = partial(pilot_validator, store, context, state.record.left_out, state.record.capped)
        if other := runner_up_if_better(trainer, state, validator_for):
            trainer, state = other
            folder = trained(trainer, state)
        extremes = extreme_runs(trainer.training_set)
        state.record = context.on_leader(lambda: with_tolerance(state.record, state.best, store, extremes))
        record = state.record
        if not record.dataset_values:  # A run of format version 1 has no digest.
            record = record.model_copy(update={"dataset_values": survey(store, context.map).digest})
        left = 60 * record.train.minutes - state.seconds if record.deadline and record.train.minutes else math.inf
        folder.finish(state, calibrate(record, state.best, store, trainer.training_set, context, backend, left))
        log.info("The model is %s.", out / MODEL_NAME)
        context.on_leader(lambda: None)  # The model file is there before any rank goes on.


def _finished_record(out: Path) -> TrainingRecord:
    try:
        return read_model(out).record
    except DamagedFileError as error:
        raise HpcLdmError(f"{error} Or move it away: training then resumes or starts in {out}.") from error


def _resume(
    checkpoint: Checkpoint,
    config: Config,
    store: DatasetStore,
    context: DistributedContext,
    backend: str,
    extra_loss: ExtraLoss | None,
) -> tuple[Trainer, TrainState]:
    """A run keeps its own settings, scales and steps, which another machine or release may work out differently."""
    settings = checkpoint.record.train
    if "memory" in config.train.model_fields_set:  # It suits the machine, and changes no result.
        settings = settings.model_copy(update={"memory": config.train.memory})
    room = memory.snapshot_budget(settings, context)
    training_set = TrainingSet(store, settings.stride, room, context.map, checkpoint.record.left_out)
    training_set.typical_step = checkpoint.record.spec.largest_step * step_refinement(settings)
    model = LatentDynamicsModel(checkpoint.record.spec, backend)
    place(model, context)
    model.load_state_dict(checkpoint.tensors["weights"])  # A trainer may project the data on the model's basis.
    memory.require_room_to_train(model, training_set, settings, context)
    trainer = Trainer(model, training_set, settings, context, extra_loss)
    log.info("Resuming from step %d.", checkpoint.header.step)
    return trainer, checkpoint.restore(model, trainer.optimizer)


def _check_same_run(
    record: TrainingRecord, config: Config, store: DatasetStore, folder: Path, earlier: EarlierModel | None
) -> None:
    if not holds_same_data(store, record.dataset, record.dataset_values):
        raise HpcLdmError(
            f"The run in {folder} is of another dataset. Give that one, or choose another --out. If the dataset has "
            f"grown, --from {folder} goes on from a finished run."
        )
    if earlier and earlier.digest() != record.started_from:
        raise HpcLdmError(f"The run in {folder} did not start from {earlier.name}. Choose another --out.")
    stored = flat_settings(config_of(record))
    del stored["train.memory"]
    if config.train.steps is not None:  # Given steps leave the budget unused.
        del stored["train.minutes"]
    comparison = SettingsComparison(stored, record.origin, config, config.origin)
    if changes := comparison.conflicts(none_is_open=True):
        raise HpcLdmError(
            f"The run in {folder} has other settings: {'; '.join(changes)}. "
            f"Its own are in {config_path(folder, record)}; for new ones, choose another --out."
        )
    comparison.warn_of_kept(folder)


def _announce_defaults(given: Config, used: Config, saved: Path, earlier: EarlierModel | None) -> None:
    before = flat_settings(given)
    lines = []
    for key, value in flat_settings(used).items():
        if value and before[key] is None:
            words = meaning(key, value)
            lines.append(f"  {key} = {json.dumps(value)}" + (f"  # {words}" if words else ""))
    if lines:
        source = f"Taken from {earlier.name} or worked out" if earlier else "Worked out from the data"
        log.info("%s, and saved in %s:\n%s", source, saved, "\n".join(lines))


def _announce_training(trainer: Trainer) -> None:
    training_set = trainer.training_set
    context = trainer.context
    log.info(
        "Training %s weights on %d %s of %d trajectories: %d rank(s) of %d thread(s), %s, %s back end.",
        f"{trainer.model.weight_count():,}",
        len(training_set.t),
        "streamed snapshots" if training_set.streams else "snapshots",
        len(training_set.mu),
        context.size,
        torch.get_num_threads(),
        trainer.model.device,
        trainer.model.backend_in_use(),
    )
    windows = trainer.settings.batch_size / context.size
    if trainer.model.device.type != context.device.type:
        log.warning("The %d GPU(s) stay idle: this kind of model trains on the CPU, where its kernel is.", context.size)
    elif context.device.type == "cuda" and context.size > 1 and windows < _FEW_WINDOWS:
        log.warning(
            "Each GPU gets only %.3g windows of a batch, so fewer GPUs may be as fast. jobs/check.slurm measures that.",
            windows,
        )


def _replay(record: TrainingRecord, observe: Callable[[TrainingRecord], None]) -> None:
    for count in range(1, len(record.history) + 1):
        observe(record.model_copy(update={"history": record.history[:count]}))
