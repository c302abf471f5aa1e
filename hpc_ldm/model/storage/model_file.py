"""The model file, which is enough by itself to predict."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from hpc_ldm.config.schema import SettingsOrigin, TrainSettings
from hpc_ldm.data.geometry import MESH_ARRAYS, Geometry
from hpc_ldm.files import PathLike
from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel
from hpc_ldm.model.spec import ModelSpec
from hpc_ldm.model.storage.location import model_path
from hpc_ldm.model.storage.tensor_file import read_tensors, require_layout, write_tensors
from hpc_ldm.model.trust.calibration import Calibration, CalibrationRecord
from hpc_ldm.records import Record, VersionedRecord

_INITIAL_STATE = "initial_state"


class Validation(Record):
    """One entry of a run's history: the mean training loss since the last entry, and the validation error."""

    step: int
    seconds: float
    loss: float
    error: float
    terms: dict[str, float] = Field(default_factory=dict)  # They add up to `loss`. Format version 1 had none.
    # A fitted model's steps soon gain at the trained times what they lose after them, so this ranks its entries.
    outlook: float | None = None


class Pilot(Record):
    """A short run that tried some settings, by their section.key, and its validation errors."""

    settings: dict[str, Any]
    trained: float  # This is the error at the times that gave gradients, and the next is the error after them.
    later: float
    outlook: float = math.inf  # Kinds of model are compared by this one, which `Validator.errors` defines.
    seconds: float

    @property
    def score(self) -> float:
        """The trained times weigh twice as much, so that a forcing is not traded for a smoother future."""
        return (self.trained**2 * self.later) ** (1 / 3)


class RunnerUp(Record):
    """A fitted model of another kind, which takes a run's place if the run does not end better."""

    spec: ModelSpec
    train: TrainSettings
    outlook: float


class Deadline(Record):
    """When the steps of a run with a budget must end, in the run's seconds, and how long they should take."""

    seconds: float
    planned: float


class TrainingRecord(VersionedRecord):
    """A run so far. Model files and checkpoints both carry it."""

    FORMAT = "model"

    spec: ModelSpec
    train: TrainSettings
    origin: SettingsOrigin | None
    dataset: str  # This is the manifest's fingerprint.
    dataset_values: str | None  # This is the survey's digest. Format version 1 had none.
    left_out: tuple[int, ...]  # These outlying trajectories of `train` were not trained on.
    capped: tuple[int, ...]  # These outlying ones of `val` count with an error of at most 100 %.
    validation_split: str | None  # Format version 1 did not record it.
    pilots: tuple[Pilot, ...] = ()
    runner_up: RunnerUp | None = None
    extra_loss: str | None = None  # The user's own term of the loss has this name.
    deadline: Deadline | None = None
    history: tuple[Validation, ...] = ()
    provenance: dict[str, str]
    started_from: str | None = None  # The weights that `--from` named have this SHA-256.
    earlier_steps: int = 0  # They had taken so many steps.
    seen: tuple[int, ...] = ()  # That model was trained on these runs of `val`.
    calibration: CalibrationRecord | None = None  # Only a model file has it, on its way to or from `ModelFile`.

    def best(self) -> Validation | None:
        """Finds the entry with the lowest outlook, or else error. One that is not finite is never the best.

        Validation does not know a user's own term of the loss, and would choose against it. So then it is the latest.
        """
        finite = (validation for validation in self.history if math.isfinite(validation.error))
        if self.extra_loss:
            return max(finite, key=lambda validation: validation.step, default=None)
        return min(finite, key=lambda validation: validation.outlook or validation.error, default=None)


@dataclass(frozen=True)
class ModelFile:
    """The content of a model file: the run's record, the weights, and what `predict` needs beside them."""

    record: TrainingRecord
    weights: Mapping[str, Tensor]
    initial_state: Tensor | None  # It is physical, and is kept if all training trajectories share it.
    mesh: Geometry = field(default_factory=Geometry)
    calibration: Calibration | None = None  # A run adds it as it ends. Format version 1 had none.

    def was_trained_at(self, mu: np.ndarray) -> bool:
        """Tells whether a run with these parameters was trained on, where the parameters alone make a run."""
        spec = self.record.spec
        is_family = self.initial_state is not None and bool(spec.parameters) and not spec.inputs
        return is_family and self.calibration is not None and self.calibration.was_trained_at(mu)

    def write(self, path: Path) -> None:
        extra = {} if self.initial_state is None else {_INITIAL_STATE: self.initial_state}
        extra |= {name: torch.tensor(values) for name, values in self.mesh.arrays().items()}
        extra |= self.calibration.tensors() if self.calibration else {}
        record = self.record.model_copy(update={"calibration": self.calibration and self.calibration.record})
        write_tensors(path, record, {**self.weights, **extra})


def read_model(model: PathLike) -> ModelFile:
    path = model_path(model)
    record, tensors = read_tensors(path, TrainingRecord)
    initial_state = tensors.pop(_INITIAL_STATE, None)
    mesh = Geometry.of_arrays({name: tensors.pop(name).numpy() for name in MESH_ARRAYS if name in tensors})
    if record.format_version == 1:
        require_layout(path, tensors, LatentDynamicsModel(record.spec).state_dict())
    calibration = Calibration.taken_from(tensors, record.calibration) if record.calibration else None
    return ModelFile(record.model_copy(update={"calibration": None}), tensors, initial_state, mesh, calibration)
