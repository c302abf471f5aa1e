"""`predict`: one query, written to a file."""

import logging
import math
from pathlib import Path

import numpy as np

from hpc_ldm.data.trajectory import check_times, real_array
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.files import atomic
from hpc_ldm.memory import require_memory
from hpc_ldm.model.description import Description
from hpc_ldm.model.model_file import ModelFile, read_model
from hpc_ldm.model.surrogate import Surrogate, restore

log = logging.getLogger(__name__)


def predict_to_file(
    model: str, t: np.ndarray, mu: np.ndarray, initial: Path | None, out: Path, device: str, backend: str
) -> None:
    if out.suffix != ".npz":
        raise HpcLdmError(f"--out {out} must end in .npz.")
    check_times(real_array(t, "--times", np.float64), "--times")
    model_file = read_model(model)
    description = model_file.record.description
    require_memory(
        12 * len(t) * math.prod(description.space) * len(description.fields), "The result", "Ask for fewer times."
    )
    if initial is None:
        u0, lead_in = _stored_start(model_file, t)
    else:
        u0, lead_in = _read_state(initial, description), []
    u = Surrogate(restore(model_file, device, backend)).predict(u0, np.concatenate([lead_in, t]), mu)[len(lead_in) :]
    _warn_outside_training(description, t, mu)
    with atomic(out) as temporary, temporary.open("wb") as file:
        np.savez(file, t=t, mu=mu, u=u)
    log.info("Wrote t, mu and u %s to %s.", u.shape, out)


def _stored_start(model: ModelFile, t: np.ndarray) -> tuple[np.ndarray, list[float]]:
    """The initial state, and its time unless that is the first one asked for."""
    first = model.record.description.first_time
    if model.initial_state is None:
        raise HpcLdmError("This model was trained on several initial states. Give one with --initial FILE.npy.")
    if not len(t) or t[0] < first:
        raise HpcLdmError(f"--times must start at {first:g}, the time of the initial state, or later.")
    return model.initial_state.numpy(), [first] if t[0] > first else []


def _read_state(path: Path, description: Description) -> np.ndarray:
    try:
        state = np.lib.format.open_memmap(path, mode="r")
    except (OSError, ValueError) as error:
        raise HpcLdmError(f"--initial {path} is not a whole .npy file of numbers: {error}") from error
    shape = (*description.space, len(description.fields))
    if shape not in (state.shape, (*state.shape, 1)):
        raise HpcLdmError(f"--initial {path} has shape {state.shape}, but the model takes (*space, field) = {shape}.")
    return real_array(state, str(path), np.float32).reshape(shape)


def _warn_outside_training(description: Description, t: np.ndarray, mu: np.ndarray) -> None:
    ranges = [(p.name, value, p.low, p.high) for p, value in zip(description.parameters, mu, strict=True)]
    ranges += [("t", end, description.first_time, description.last_time) for end in {t[0], t[-1]}]
    for name, value, low, high in ranges:
        if not low <= value <= high:
            log.warning("%s = %g is outside [%g, %g], which the model was trained on.", name, value, low, high)
