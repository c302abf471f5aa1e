"""Everything that resuming needs, in one file."""

import logging
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from torch import Tensor, nn

from hpc_ldm.errors import DamagedFileError, HpcLdmError
from hpc_ldm.files import accessing
from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel
from hpc_ldm.model.storage.location import CHECKPOINTS_NAME
from hpc_ldm.model.storage.model_file import TrainingRecord, Validation
from hpc_ldm.model.storage.tensor_file import read_tensors, require_layout, write_tensors
from hpc_ldm.records import VersionedRecord
from hpc_ldm.training.optimizer import SoapOrAdam

log = logging.getLogger(__name__)

CHECKPOINT_NAMES = r"step-[0-9]{9}\.safetensors"
_KEPT = 2
# The loss and each of its terms have a sum and a number of steps, counted since the last validation.
LossSums = dict[str, tuple[float, int]]


@dataclass
class TrainState:
    """How far a run has come."""

    record: TrainingRecord
    step: int = 0
    seconds: float = 0.0
    losses: LossSums = field(default_factory=dict)
    best: Mapping[str, Tensor] = field(default_factory=dict)

    @property
    def finished(self) -> bool:
        history = self.record.history
        settings = self.record.train
        patience = settings.patience or 0
        is_stale = 0 < patience < len(history) and self.record.best() not in history[-patience:]
        return self.step == settings.steps or is_stale

    def count_step(self, losses: Mapping[str, float], seconds: float) -> None:
        """A skipped step, whose loss is NaN, stays out of the means."""
        self.step += 1
        self.seconds = seconds
        if math.isfinite(losses["loss"]):
            for name, value in losses.items():
                total, count = self.losses.get(name, (0.0, 0))
                self.losses[name] = (total + value, count + 1)

    def count_validation(
        self, error: float, outlook: float | None, seconds: float, weights: Mapping[str, Tensor]
    ) -> Validation:
        """Adds an entry to the history, and keeps a copy of the weights if they are the best so far."""
        terms = {name: total / count for name, (total, count) in self.losses.items() if count}
        loss = terms.pop("loss", math.nan)
        self.losses = {}
        self.seconds = seconds
        validation = Validation(step=self.step, seconds=seconds, loss=loss, error=error, terms=terms, outlook=outlook)
        self.record = self.record.model_copy(update={"history": (*self.record.history, validation)})
        if self.record.best() is validation:
            self.best = {name: weight.clone() for name, weight in weights.items()}
        return validation


class CheckpointHeader(VersionedRecord):
    """A checkpoint's numbers: the run's record, and how far the loop and the optimiser have come."""

    FORMAT = "checkpoint"

    run: TrainingRecord
    step: int
    seconds: float
    losses: LossSums
    optimizer_steps: int


@dataclass(frozen=True)
class Checkpoint:
    """A run's whole state at one step."""

    header: CheckpointHeader
    tensors: Mapping[str, Mapping[str, Tensor]]  # The groups are weights, optimizer and, after a validation, best.

    @classmethod
    def of(cls, state: TrainState, model: nn.Module, optimizer: SoapOrAdam) -> "Checkpoint":
        header = CheckpointHeader(
            run=state.record,
            step=state.step,
            seconds=state.seconds,
            losses=state.losses,
            optimizer_steps=optimizer.steps,
        )
        return cls(header, {"weights": model.state_dict(), "best": state.best, "optimizer": optimizer.state()})

    @property
    def record(self) -> TrainingRecord:
        return self.header.run

    def flat(self) -> dict[str, Tensor]:
        """Returns the tensors under the names that the file gives them."""
        return {f"{group}/{name}": one for group, tensors in self.tensors.items() for name, one in tensors.items()}

    def restore(self, model: nn.Module, optimizer: SoapOrAdam) -> TrainState:
        header = self.header
        model.load_state_dict(self.tensors["weights"])
        optimizer.steps = header.optimizer_steps
        for name, tensor in optimizer.state().items():
            tensor.copy_(self.tensors["optimizer"][name])
        return TrainState(header.run, header.step, header.seconds, dict(header.losses), self.tensors.get("best", {}))


def checkpoint_paths(run: Path) -> list[Path]:
    """Lists a run's checkpoints, newest first."""
    folder = run / CHECKPOINTS_NAME
    with accessing(folder):
        paths = (
            [path for path in folder.iterdir() if re.fullmatch(CHECKPOINT_NAMES, path.name)] if folder.is_dir() else []
        )
    return sorted(paths, reverse=True)


def write_checkpoint(run: Path, checkpoint: Checkpoint) -> None:
    path = run / CHECKPOINTS_NAME / f"step-{checkpoint.header.step:09d}.safetensors"
    write_tensors(path, checkpoint.header, checkpoint.flat())
    for old in [other for other in checkpoint_paths(run) if other <= path][_KEPT:]:
        old.unlink()
    if not checkpoint.header.step:  # A runner-up starts again. Until the last one is gone, resuming decides anew.
        for old in reversed(checkpoint_paths(run)[:-1]):
            old.unlink()


def newest_checkpoint(run: Path) -> Checkpoint | None:
    """Reads the newest whole checkpoint. A damaged one gives way to the one before."""
    paths = checkpoint_paths(run)
    for path in paths:
        try:
            return _read_checkpoint(path)
        except DamagedFileError as error:
            log.warning("Passing over a checkpoint: %s", error)
    if paths:
        raise HpcLdmError(f"Every checkpoint in {paths[0].parent} is damaged. Remove that folder to start again.")
    return None


def _read_checkpoint(path: Path) -> Checkpoint:
    header, flat = read_tensors(path, CheckpointHeader)
    if header.format_version == 1:
        model = LatentDynamicsModel(header.run.spec)
        state = TrainState(header.run, best=model.state_dict() if header.run.best() else {})
        optimizer = SoapOrAdam(model.parameters(), header.run.train.optimizer, 0.0)
        require_layout(path, flat, Checkpoint.of(state, model, optimizer).flat())
    tensors: dict[str, dict[str, Tensor]] = {}
    for key, tensor in flat.items():
        group, _, name = key.partition("/")
        tensors.setdefault(group, {})[name] = tensor
    return Checkpoint(header, tensors)
