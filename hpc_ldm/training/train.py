"""`train`: starts a run in its folder, resumes it, or leaves a finished one alone."""

import json
import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from pathlib import Path

import torch

from hpc_ldm.claims import claim
from hpc_ldm.config.loading import ConfigLike, load_config
from hpc_ldm.config.schema import Config, differences, flat_settings
from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.training_set import TrainingSet
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.files import PathLike
from hpc_ldm.kernels.precision import true_float32
from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel
from hpc_ldm.model.storage.location import MODEL_NAME
from hpc_ldm.model.storage.model_file import TrainingRecord, read_model
from hpc_ldm.model.surrogate import Surrogate, load
from hpc_ldm.provenance import provenance
from hpc_ldm.stopping import stop_requests
from hpc_ldm.training.checkpoints import TrainState, newest_checkpoint
from hpc_ldm.training.distributed import DistributedContext, distributed_context
from hpc_ldm.training.folder import CONFIG_NAME, RunFolder, config_of
from hpc_ldm.training.loop import fit
from hpc_ldm.training.model_builder import ModelBuilder
from hpc_ldm.training.trainer import Trainer, steps_within_budget
from hpc_ldm.training.validation import Validator

log = logging.getLogger(__name__)


def train(
    data: PathLike,
    out: PathLike,
    config: ConfigLike = None,
    *,
    device: str | torch.device = "auto",
    backend: str = "auto",
) -> Surrogate:
    """Trains on a dataset, or resumes, and writes `out/model.safetensors`. A finished run is left as it is.

    `config` is a preset's name, a TOML file, or a mapping of the same form.
    """
    settings, store = load_config(config), DatasetStore(data)
    with distributed_context(device) as context:
        complete_run(settings, store, Path(out), context, backend)
    return load(Path(out), context.device, backend)


def complete_run(
    config: Config,
    store: DatasetStore,
    out: Path,
    context: DistributedContext,
    backend: str,
    observe: Callable[[TrainingRecord], None] = lambda _: None,
) -> None:
    """`observe` gets the record as it stood at each validation, earlier ones too."""
    if out.exists() and not out.is_dir():
        raise HpcLdmError(f"{out} is a file. A run needs a folder.")
    is_finished = context.on_leader((out / MODEL_NAME).exists)
    with _claimed(None if is_finished else out, context) as check_claim, true_float32(), torch.enable_grad():
        training_set = TrainingSet(store, config.train.stride, config.train.memory * 2**30, context.map)
        builder = ModelBuilder(config, store.manifest, training_set)
        record = TrainingRecord(
            description=builder.spec,
            train=builder.train,
            dataset=store.manifest.fingerprint(),
            provenance=provenance("torch"),
        )
        if is_finished:
            before = read_model(out).record
            _check_same_run(before, record, out)
            log.info("The run in %s is finished, and is left as it is.", out)
            _replay(before, observe)
            return
        trainer, state = _start(record, builder, training_set, out, context, backend)
        _announce_defaults(config, config_of(state.record), out)
        _replay(state.record, observe)
        validator, folder = Validator(store, config.train.stride, context), RunFolder(out, state, trainer, check_claim)
        with stop_requests(context.leads) as stop:
            fit(trainer, validator, state, folder, stop, observe)
        log.info("The model is %s.", out / MODEL_NAME)
        context.on_leader(lambda: None)  # the model file is there before any rank goes on


@contextmanager
def _claimed(folder: Path | None, context: DistributedContext) -> Iterator[Callable[[], None] | None]:
    """Yields the claim's check on the leader."""
    with ExitStack() as stack:
        checks = []
        if folder:
            context.on_leader(lambda: checks.append(stack.enter_context(claim(folder))))
        yield checks[0] if checks else None


def _start(
    record: TrainingRecord,
    builder: ModelBuilder,
    training_set: TrainingSet,
    out: Path,
    context: DistributedContext,
    backend: str,
) -> tuple[Trainer, TrainState]:
    resumed, settings = newest_checkpoint(out), record.train
    # A resumed run keeps its own grid and scales, which another machine or release may work out differently.
    model = LatentDynamicsModel(resumed.record.description, backend) if resumed else builder.model(backend)
    backend_in_use = model.to(context.device).backend_in_use()
    if resumed:
        _check_same_run(resumed.record, record, out)
        settings = settings.model_copy(update={"steps": resumed.record.train.steps})
        log.info("Resuming from step %d.", resumed.header.step)
    elif settings.steps is None:
        steps = steps_within_budget(deepcopy(model), training_set, settings, context)
        settings = settings.model_copy(update={"steps": steps})
        log.info("%g minutes make about %d steps here.", settings.minutes, settings.steps)
    trainer = Trainer(model, training_set, settings, context)
    log.info(
        "Training %s weights on %d %ssnapshots of %d trajectories: %d rank(s) of %d thread(s), %s, %s back end.",
        *(f"{model.weight_count():,}", len(training_set.t), "streamed " * training_set.streams, len(training_set.mu)),
        *(context.size, torch.get_num_threads(), context.device, backend_in_use),
    )
    if resumed:
        return trainer, resumed.restore(model, trainer.optimizer)
    return trainer, TrainState(record.model_copy(update={"train": settings}))


def _announce_defaults(given: Config, used: Config, out: Path) -> None:
    before, after = flat_settings(given), flat_settings(used)
    if gaps := [f"  {key} = {json.dumps(value)}" for key, value in after.items() if value and before[key] is None]:
        log.info("Worked out from the data, and saved in %s:\n%s", out / CONFIG_NAME, "\n".join(gaps))


def _replay(record: TrainingRecord, observe: Callable[[TrainingRecord], None]) -> None:
    for count in range(1, len(record.history) + 1):
        observe(record.model_copy(update={"history": record.history[:count]}))


def _check_same_run(before: TrainingRecord, now: TrainingRecord, folder: Path) -> None:
    if before.dataset != now.dataset:
        raise HpcLdmError(f"The run in {folder} is of another dataset. Give that one, or choose another --out.")
    # A budget became steps once, and given steps leave it unused. Memory changes no result.
    free = {name: getattr(before.train, name) for name in ("steps" if now.train.steps is None else "minutes", "memory")}
    asked = now.model_copy(update={"train": now.train.model_copy(update=free)})
    if changes := differences(config_of(before), config_of(asked)):
        raise HpcLdmError(
            f"The run in {folder} has other settings: {'; '.join(changes)}. "
            f"Its own are in {folder / CONFIG_NAME}; for new ones, choose another --out."
        )
