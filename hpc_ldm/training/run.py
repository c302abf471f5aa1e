"""`train`: starts a run in its folder, resumes it, or leaves a finished one alone."""

import json
import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from pathlib import Path

import torch

from hpc_ldm.claims import claim
from hpc_ldm.config.loading import ConfigSource, load_config
from hpc_ldm.config.schema import Config, differences, flat_settings
from hpc_ldm.data.part import TrainingPart
from hpc_ldm.data.reader import Store
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.files import PathLike
from hpc_ldm.kernels.precision import true_float32
from hpc_ldm.model.location import MODEL_NAME
from hpc_ldm.model.model_file import TrainingRecord, read_model
from hpc_ldm.model.network import Network
from hpc_ldm.model.surrogate import Surrogate, load
from hpc_ldm.provenance import provenance
from hpc_ldm.stopping import stop_requests
from hpc_ldm.training.blueprint import Blueprint
from hpc_ldm.training.checkpoints import Progress, newest_checkpoint
from hpc_ldm.training.folder import CONFIG_NAME, RunFolder, config_of
from hpc_ldm.training.loop import fit
from hpc_ldm.training.replicas import Replicas, replicas
from hpc_ldm.training.stepper import Stepper, steps_within_budget
from hpc_ldm.training.validation import Validator

log = logging.getLogger(__name__)


def train(
    data: PathLike,
    out: PathLike,
    config: ConfigSource = None,
    *,
    device: str | torch.device = "auto",
    backend: str = "auto",
) -> Surrogate:
    """Trains on a dataset, or resumes, and writes `out/model.safetensors`. A finished run is left as it is.

    `config` is a preset's name, a TOML file, or a mapping of the same form.
    """
    settings, store = load_config(config), Store(data)
    with replicas(device) as group:
        complete_run(settings, store, Path(out), group, backend)
    return load(Path(out), group.device, backend)


def complete_run(
    config: Config,
    store: Store,
    out: Path,
    group: Replicas,
    backend: str,
    observe: Callable[[TrainingRecord], None] = lambda _: None,
) -> None:
    """`observe` gets the record as it stood at each validation, earlier ones too."""
    if out.exists() and not out.is_dir():
        raise HpcLdmError(f"{out} is a file. A run needs a folder.")
    is_finished = group.on_leader((out / MODEL_NAME).exists)
    with _claimed(None if is_finished else out, group) as check_claim, true_float32(), torch.enable_grad():
        part = TrainingPart(store, config.train.stride, config.train.memory * 2**30, group.map)
        blueprint = Blueprint(config, store.manifest, part)
        record = TrainingRecord(
            description=blueprint.description,
            train=blueprint.train,
            dataset=store.manifest.fingerprint(),
            provenance=provenance("torch"),
        )
        if is_finished:
            before = read_model(out).record
            _check_same_run(before, record, out)
            log.info("The run in %s is finished, and is left as it is.", out)
            _replay(before, observe)
            return
        stepper, state = _start(record, blueprint, part, out, group, backend)
        _announce_defaults(config, config_of(state.record), out)
        _replay(state.record, observe)
        validator, folder = Validator(store, config.train.stride, group), RunFolder(out, state, stepper, check_claim)
        with stop_requests(group.leads) as stop:
            fit(stepper, validator, state, folder, stop, observe)
        log.info("The model is %s.", out / MODEL_NAME)
        group.on_leader(lambda: None)  # the model file is there before any rank goes on


@contextmanager
def _claimed(folder: Path | None, group: Replicas) -> Iterator[Callable[[], None] | None]:
    """Yields the claim's check on the leader."""
    with ExitStack() as stack:
        checks = []
        if folder:
            group.on_leader(lambda: checks.append(stack.enter_context(claim(folder))))
        yield checks[0] if checks else None


def _start(
    record: TrainingRecord, blueprint: Blueprint, part: TrainingPart, out: Path, group: Replicas, backend: str
) -> tuple[Stepper, Progress]:
    resumed, settings = newest_checkpoint(out), record.train
    # A resumed run keeps its own grid and scales, which another machine or release may work out differently.
    network = Network(resumed.record.description, backend) if resumed else blueprint.network(backend)
    backend_in_use = network.to(group.device).backend_in_use()
    if resumed:
        _check_same_run(resumed.record, record, out)
        settings = settings.model_copy(update={"steps": resumed.record.train.steps})
        log.info("Resuming from step %d.", resumed.header.step)
    elif settings.steps is None:
        steps = steps_within_budget(deepcopy(network), part, settings, group)
        settings = settings.model_copy(update={"steps": steps})
        log.info("%g minutes make about %d steps here.", settings.minutes, settings.steps)
    stepper = Stepper(network, part, settings, group)
    log.info(
        "Training %s weights on %d %ssnapshots of %d trajectories: %d rank(s) of %d thread(s), %s, %s back end.",
        *(f"{network.weight_count():,}", len(part.t), "streamed " * part.streams, len(part.mu)),
        *(group.size, torch.get_num_threads(), group.device, backend_in_use),
    )
    if resumed:
        return stepper, resumed.restore(network, stepper.optimizer)
    return stepper, Progress(record.model_copy(update={"train": settings}))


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
