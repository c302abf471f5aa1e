"""The model file, which is enough by itself to predict."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from torch import Tensor

from hpc_ldm.config.schema import TrainSettings
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.files import PathLike, Record
from hpc_ldm.model.description import Description
from hpc_ldm.model.tensor_file import read_tensors, write_tensors

MODEL_NAME = "model.safetensors"
BEST_NAME = "best.safetensors"
_INITIAL_STATE = "initial_state"


class Validation(Record):
    step: int
    seconds: float
    loss: float
    error: float


class TrainingRecord(Record):
    """A run so far. Model files and checkpoints both carry it."""

    format_version: int = 1
    description: Description
    train: TrainSettings
    dataset: str
    history: tuple[Validation, ...] = ()
    provenance: dict[str, str]

    def best(self) -> Validation | None:
        return min(self.history, key=lambda validation: validation.error, default=None)


@dataclass(frozen=True)
class ModelFile:
    record: TrainingRecord
    weights: Mapping[str, Tensor]
    initial_state: Tensor | None  # physical; kept when every training trajectory starts from the same one

    def write(self, path: Path) -> None:
        extra = {} if self.initial_state is None else {_INITIAL_STATE: self.initial_state}
        write_tensors(path, "model", self.record, {**self.weights, **extra})


def read_model(source: PathLike) -> ModelFile:
    path = Path(source)
    if path.is_dir():
        if not (path / MODEL_NAME).exists() and (path / BEST_NAME).exists():
            raise HpcLdmError(
                f"The run in {path} has not finished. Train again to resume it, or use {path / BEST_NAME}."
            )
        path /= MODEL_NAME
    if not path.is_file():
        raise HpcLdmError(f"There is no model at {path}. Give a run folder or a model file.")
    record, tensors = read_tensors(path, "model", TrainingRecord)
    initial_state = tensors.pop(_INITIAL_STATE, None)
    return ModelFile(record, tensors, initial_state)
