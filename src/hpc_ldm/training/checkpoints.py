"""Everything that resuming needs, in one file per validation."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from torch import Tensor

from hpc_ldm.errors import DamagedFileError, HpcLdmError
from hpc_ldm.files import Record
from hpc_ldm.model.model_file import TrainingRecord
from hpc_ldm.model.tensor_file import read_tensors, write_tensors

log = logging.getLogger(__name__)

_KEPT = 2


class _Header(Record):
    format_version: int = 1
    run: TrainingRecord
    optimizer_steps: int


@dataclass(frozen=True)
class Checkpoint:
    record: TrainingRecord
    optimizer_steps: int
    tensors: Mapping[str, Mapping[str, Tensor]]  # weights, best and optimizer


def checkpoint_paths(run: Path) -> list[Path]:
    """Newest first."""
    return sorted((run / "checkpoints").glob("step-*.safetensors"), reverse=True)


def write_checkpoint(run: Path, checkpoint: Checkpoint) -> None:
    path = run / "checkpoints" / f"step-{checkpoint.record.history[-1].step:09d}.safetensors"
    header = _Header(run=checkpoint.record, optimizer_steps=checkpoint.optimizer_steps)
    flat = {
        f"{group}/{name}": tensor for group, tensors in checkpoint.tensors.items() for name, tensor in tensors.items()
    }
    write_tensors(path, "checkpoint", header, flat)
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
        return Checkpoint(header.run, header.optimizer_steps, tensors)
    if paths:
        raise HpcLdmError(f"Every checkpoint in {paths[0].parent} is damaged. Remove that folder to start again.")
    return None
