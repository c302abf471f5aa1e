"""From what a user calls a model to its file. It needs no torch, so that a wrong name is refused at once."""

import os
from pathlib import Path

from hpc_ldm.errors import HpcLdmError
from hpc_ldm.files import PathLike

MODEL_NAME = "model.safetensors"
BEST_NAME = "best.safetensors"
CHECKPOINTS_NAME = "checkpoints"
PILOTS_NAME = "pilots.json"  # It lies among the checkpoints.
SHIPPED = {path.stem: path for path in sorted((Path(__file__).parent / "shipped").glob("*.safetensors"))}
_REMEDY = f"Give a run folder, a model file, or one of: {', '.join(SHIPPED)}."


def names_shipped_model(model: PathLike) -> bool:
    """The user's own run or file of that name comes first, and a `Path` is always a path."""
    path = Path(model)
    is_users = any(own.is_file() for own in (path, path / MODEL_NAME, path / BEST_NAME))
    return isinstance(model, str) and model in SHIPPED and not is_users


def model_path(model: PathLike) -> Path:
    if not isinstance(model, str | os.PathLike):
        raise HpcLdmError(f"The model is given by its place, not as a {type(model).__name__}. {_REMEDY}")
    path = SHIPPED[str(model)] if names_shipped_model(model) else Path(model)
    if path.is_dir():
        if not (path / MODEL_NAME).exists() and (path / BEST_NAME).exists():
            raise HpcLdmError(
                f"The run in {path} has not finished. Train again to resume it, or use {path / BEST_NAME}."
            )
        path /= MODEL_NAME
    if not path.is_file():
        raise HpcLdmError(f"There is no model at {path}. {_REMEDY}")
    return path
