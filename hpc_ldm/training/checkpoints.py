"""Everything that resuming needs, in one file."""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from torch import Tensor, nn

from hpc_ldm.errors import DamagedFileError, HpcLdmError
from hpc_ldm.files import Record
from hpc_ldm.model.storage.location import CHECKPOINTS_NAME
from hpc_ldm.model.storage.model_file import TrainingRecord, Validation
from hpc_ldm.model.storage.tensor_file import read_tensors, write_tensors
from hpc_ldm.training.optimizer import SoapOrAdam

log = logging.getLogger(__name__)

_KEPT = 2


@dataclass
class TrainState:
    """How far a run has come."""

    record: TrainingRecord
    step: int = 0
    seconds: float = 0.0
    losses: tuple[float, int] = (0.0, 0)  # their sum and number since the last validation
    best: Mapping[str, Tensor] = field(default_factory=dict)

    @property
    def finished(self) -> bool:
        history, settings = self.record.history, self.record.train
        is_stale = 0 < settings.patience < len(history) and self.record.best() not in history[-settings.patience :]
        return self.step == settings.steps or is_stale

    def count_step(self, loss: float, seconds: float) -> None:
        self.step, self.seconds = self.step + 1, seconds
        if math.isfinite(loss):
            self.losses = (self.losses[0] + loss, self.losses[1] + 1)

    def count_validation(self, error: float, seconds: float, weights: Mapping[str, Tensor]) -> Validation:
        (total, count), self.losses, self.seconds = self.losses, (0.0, 0), seconds
        validation = Validation(step=self.step, seconds=seconds, loss=total / count if count else math.nan, error=error)
        self.record = self.record.model_copy(update={"history": (*self.record.history, validation)})
        if self.record.best() is validation:
            self.best = {name: weight.clone() for name, weight in weights.items()}
        return validation


class _Header(Record):
    format_version: int = 1
    run: TrainingRecord
    step: int
    seconds: float
    losses: tuple[float, int]
    optimizer_steps: int


@dataclass(frozen=True)
class Checkpoint:
    header: _Header
    tensors: Mapping[str, Mapping[str, Tensor]]  # weights, optimizer and, after a validation, best

    @classmethod
    def of(cls, state: TrainState, model: nn.Module, optimizer: SoapOrAdam) -> "Checkpoint":
        header = _Header(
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

    def restore(self, model: nn.Module, optimizer: SoapOrAdam) -> TrainState:
        header = self.header
        model.load_state_dict(self.tensors["weights"])
        optimizer.steps = header.optimizer_steps
        for name, tensor in optimizer.state().items():
            tensor.copy_(self.tensors["optimizer"][name])
        return TrainState(header.run, header.step, header.seconds, header.losses, self.tensors.get("best", {}))


def checkpoint_paths(run: Path) -> list[Path]:
    """Newest first."""
    return sorted((run / CHECKPOINTS_NAME).glob("step-*.safetensors"), reverse=True)


def write_checkpoint(run: Path, checkpoint: Checkpoint) -> None:
    path = run / CHECKPOINTS_NAME / f"step-{checkpoint.header.step:09d}.safetensors"
    flat = {
        f"{group}/{name}": tensor for group, tensors in checkpoint.tensors.items() for name, tensor in tensors.items()
    }
    write_tensors(path, "checkpoint", checkpoint.header, flat)
    for old in [other for other in checkpoint_paths(run) if other <= path][_KEPT:]:
        old.unlink()


def newest_checkpoint(run: Path) -> Checkpoint | None:
    """A damaged one gives way to the one before."""
    paths = checkpoint_paths(run)
    for path in paths:
        try:
            header, flat = read_tensors(path, "checkpoint", _Header)
        except DamagedFileError as error:
            log.warning("Passing over a checkpoint: %s", error)
            continue
        tensors: dict[str, dict[str, Tensor]] = {}
        for key, tensor in flat.items():
            group, _, name = key.partition("/")
            tensors.setdefault(group, {})[name] = tensor
        return Checkpoint(header, tensors)
    if paths:
        raise HpcLdmError(f"Every checkpoint in {paths[0].parent} is damaged. Remove that folder to start again.")
    return None
