"""What a run writes into its folder. Only the leading rank does."""

from collections.abc import Callable
from pathlib import Path

import torch

from hpc_ldm.config.loading import to_toml
from hpc_ldm.config.schema import Config
from hpc_ldm.files import remove_partial_files, write_atomically
from hpc_ldm.model.storage.location import BEST_NAME, CHECKPOINTS_NAME, MODEL_NAME
from hpc_ldm.model.storage.model_file import ModelFile, TrainingRecord
from hpc_ldm.training.checkpoints import Checkpoint, TrainState, write_checkpoint
from hpc_ldm.training.tensorboard_writer import TensorBoardWriter
from hpc_ldm.training.trainer import Trainer

CONFIG_NAME = "config.toml"


def config_of(record: TrainingRecord) -> Config:
    return Config(model=record.spec.settings, train=record.train)


class RunFolder:
    """A run's folder. On every rank but the leader, its methods do nothing."""

    def __init__(self, path: Path, state: TrainState, trainer: Trainer, check_claim: Callable[[], None] | None) -> None:
        """The leader is the rank that holds the claim."""
        self._path = path
        self._check_claim = check_claim
        self._tensorboard = None
        shared_state = trainer.training_set.shared_initial_state()
        self._mesh = trainer.training_set.geometry
        self._initial_state = None if shared_state is None else torch.from_numpy(shared_state)
        if check_claim:
            for folder in (path, path / CHECKPOINTS_NAME):
                remove_partial_files(folder)
            write_atomically(path / CONFIG_NAME, to_toml(config_of(state.record)))
            self._tensorboard = TensorBoardWriter(path / "tensorboard", state.step + 1)

    def plot(self, step: int, **values: float) -> None:
        if self._tensorboard:
            self._tensorboard.add(step, **values)

    def save(self, state: TrainState, trainer: Trainer) -> None:
        if self._check_claim:
            self._check_claim()
            write_checkpoint(self._path, Checkpoint.of(state, trainer.model, trainer.optimizer))
            if (best := state.record.best()) and best.step == state.step:
                self._write_model(state, BEST_NAME)

    def finish(self, state: TrainState) -> None:
        if self._check_claim:
            self._write_model(state, MODEL_NAME)
            (self._path / BEST_NAME).unlink(missing_ok=True)

    def _write_model(self, state: TrainState, name: str) -> None:
        ModelFile(state.record, state.best, self._initial_state, self._mesh).write(self._path / name)
