"""What a run writes into its folder. Only the leading rank does."""

from collections.abc import Callable
from pathlib import Path

import torch

from hpc_ldm.config.loading import to_toml
from hpc_ldm.config.schema import Config
from hpc_ldm.files import remove_partial_files, write_atomically
from hpc_ldm.model.location import BEST_NAME, CHECKPOINTS_NAME, MODEL_NAME
from hpc_ldm.model.model_file import ModelFile, TrainingRecord
from hpc_ldm.training.checkpoints import Checkpoint, Progress, write_checkpoint
from hpc_ldm.training.curves import Curves
from hpc_ldm.training.stepper import Stepper

CONFIG_NAME = "config.toml"


def config_of(record: TrainingRecord) -> Config:
    return Config(model=record.description.settings, train=record.train)


class RunFolder:
    def __init__(self, path: Path, state: Progress, stepper: Stepper, check_claim: Callable[[], None] | None) -> None:
        """The leader is the rank that holds the claim."""
        self._path, self._check_claim, self._curves = path, check_claim, None
        shared_state, self._mesh = stepper.part.shared_initial_state(), stepper.part.geometry
        self._initial_state = None if shared_state is None else torch.from_numpy(shared_state)
        if check_claim:
            for folder in (path, path / CHECKPOINTS_NAME):
                remove_partial_files(folder)
            write_atomically(path / CONFIG_NAME, to_toml(config_of(state.record)))
            self._curves = Curves(path / "tensorboard", state.step + 1)

    def plot(self, step: int, **values: float) -> None:
        if self._curves:
            self._curves.add(step, **values)

    def save(self, state: Progress, stepper: Stepper) -> None:
        if self._check_claim:
            self._check_claim()
            write_checkpoint(self._path, Checkpoint.of(state, stepper.network, stepper.optimizer))
            if (best := state.record.best()) and best.step == state.step:
                self._write_model(state, BEST_NAME)

    def finish(self, state: Progress) -> None:
        if self._check_claim:
            self._write_model(state, MODEL_NAME)
            (self._path / BEST_NAME).unlink(missing_ok=True)

    def _write_model(self, state: Progress, name: str) -> None:
        ModelFile(state.record, state.best, self._initial_state, self._mesh).write(self._path / name)
