"""`train`: starts a run in its folder, resumes it, or leaves a finished one alone."""

import logging
from pathlib import Path

import torch

from hpc_ldm.config.loading import ConfigSource, load_config, to_toml
from hpc_ldm.config.schema import Config, differences
from hpc_ldm.data.reader import Store
from hpc_ldm.data.windows import TrainingPart
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.files import PathLike, remove_partial_files, write_atomically
from hpc_ldm.kernels.precision import true_float32
from hpc_ldm.model.model_file import MODEL_NAME, TrainingRecord, read_model
from hpc_ldm.model.network import Network
from hpc_ldm.model.surrogate import Surrogate, load
from hpc_ldm.provenance import provenance
from hpc_ldm.training.checkpoints import Checkpoint, newest_checkpoint
from hpc_ldm.training.defaults import describe
from hpc_ldm.training.loop import fit
from hpc_ldm.training.replicas import Replicas, replicas
from hpc_ldm.training.stepper import Stepper, steps_within_budget
from hpc_ldm.training.validation import Validator

log = logging.getLogger(__name__)

CONFIG_NAME = "config.toml"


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
    settings, store, folder = load_config(config), Store(data), Path(out)
    if folder.exists() and not folder.is_dir():
        raise HpcLdmError(f"{folder} is a file. A run needs a folder.")
    part = TrainingPart(store, settings.train.stride)
    record = TrainingRecord(
        description=describe(settings, store.manifest, part),
        train=settings.train,
        dataset=store.manifest.fingerprint(),
        provenance=provenance("torch"),
    )
    with replicas(device) as group, true_float32(), torch.enable_grad():
        if (folder / MODEL_NAME).exists():
            _check_same_run(read_model(folder).record, record, folder)
            log.info("The run in %s is finished, and is left as it is.", folder)
        else:
            _train(record, store, part, folder, group, backend)
        group.from_leader(True)  # the model file is there before any rank goes on
    return load(folder, group.device, backend)


def _train(record: TrainingRecord, store: Store, part: TrainingPart, out: Path, group: Replicas, backend: str) -> None:
    def new_network() -> Network:
        return Network(record.description, backend, record.train.seed).to(group.device)

    network = new_network()
    backend_in_use = network.backend_in_use()
    resumed: Checkpoint | None = newest_checkpoint(out)
    if resumed:
        _check_same_run(resumed.record, record, out)
        record = resumed.record
        log.info("Resuming from step %d.", record.history[-1].step)
    elif record.train.steps is None:
        steps = steps_within_budget(new_network(), part, record.train, group)
        log.info("%g minutes make about %d steps here.", record.train.minutes, steps)
        record = record.model_copy(update={"train": record.train.model_copy(update={"steps": steps})})

    stepper = Stepper(network, part, record.train, group)
    validator = Validator(store, record.train.stride, group)
    if group.leads:
        for folder in (out, out / "checkpoints"):
            remove_partial_files(folder)
        write_atomically(out / CONFIG_NAME, to_toml(_config_of(record)))
    log.info(
        "Training %s weights on %d snapshots of %d trajectories: %d rank(s) of %d thread(s), %s, %s back end.",
        *(f"{network.weight_count():,}", len(part.t), len(part.mu)),
        *(group.size, torch.get_num_threads(), group.device, backend_in_use),
    )
    fit(stepper, validator, record, resumed, out)
    log.info("The model is %s.", out / MODEL_NAME)


def _config_of(record: TrainingRecord) -> Config:
    return Config(model=record.description.settings, train=record.train)


def _check_same_run(before: TrainingRecord, now: TrainingRecord, folder: Path) -> None:
    if before.dataset != now.dataset:
        raise HpcLdmError(f"The run in {folder} is of another dataset. Give that one, or choose another --out.")
    # A budget became steps once, and given steps leave it unused.
    derived = "steps" if now.train.steps is None else "minutes"
    asked = now.model_copy(update={"train": now.train.model_copy(update={derived: getattr(before.train, derived)})})
    if changes := differences(_config_of(before), _config_of(asked)):
        raise HpcLdmError(
            f"The run in {folder} has other settings: {'; '.join(changes)}. "
            f"Its own are in {folder / CONFIG_NAME}; for new ones, choose another --out."
        )
