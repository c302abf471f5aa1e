"""What a run writes into its folder. Only the leading rank does."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import torch

from hpc_ldm.claims import claim
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.files import any_of, remove_partial_files, require_replaceable
from hpc_ldm.model.storage.location import BEST_NAME, CHECKPOINTS_NAME, MODEL_NAME, PILOTS_NAME
from hpc_ldm.model.storage.model_file import ModelFile, read_model
from hpc_ldm.model.trust.calibration import Calibration
from hpc_ldm.training.checkpoints import CHECKPOINT_NAMES, Checkpoint, TrainState, write_checkpoint
from hpc_ldm.training.config_file import CONFIG_NAMES, is_saved
from hpc_ldm.training.distributed import DistributedContext
from hpc_ldm.training.tensorboard_writer import TensorBoardWriter
from hpc_ldm.training.trainer import Trainer


@contextmanager
def claimed(folder: Path, context: DistributedContext) -> Iterator[Callable[[], None] | None]:
    """Yields the claim's check on the leader, and None on the other ranks."""
    with ExitStack() as stack:
        checks = []
        context.on_leader(lambda: checks.append(stack.enter_context(claim(folder))))
        yield checks[0] if checks else None


def require_no_foreign_files(run: Path, checkpoint: Checkpoint | None) -> None:
    """A run overwrites and at last removes its best.safetensors, so one that is there must be this run's."""

    def is_ours(path: Path) -> bool:
        try:
            record = read_model(path).record
        except HpcLdmError:
            return bool(checkpoint and checkpoint.record.best())
        if checkpoint and record.provenance == checkpoint.record.provenance:
            return True
        # The user may have removed the checkpoints, to start again.
        return (run / "tensorboard").is_dir() and is_saved(run, record)

    require_replaceable(run / BEST_NAME, is_ours, "this run's")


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
            remove_partial_files(path, f"{CONFIG_NAMES}|{any_of(BEST_NAME, MODEL_NAME)}")
            remove_partial_files(path / CHECKPOINTS_NAME, f"{CHECKPOINT_NAMES}|{any_of(PILOTS_NAME)}")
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

    def finish(self, state: TrainState, calibration: Calibration) -> None:
        if self._check_claim:
            self._write_model(state, MODEL_NAME, calibration)
            (self._path / BEST_NAME).unlink(missing_ok=True)

    def _write_model(self, state: TrainState, name: str, calibration: Calibration | None = None) -> None:
        ModelFile(state.record, state.best, self._initial_state, self._mesh, calibration).write(self._path / name)
