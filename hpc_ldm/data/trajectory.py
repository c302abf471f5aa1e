"""One simulation, and the checks that it passes on its way in."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpc_ldm.data.manifest import Precision
from hpc_ldm.data.signals import Signal
from hpc_ldm.errors import HpcLdmError

log = logging.getLogger(__name__)

LARGEST_TRAJECTORY = 8 * 2**30  # This is in bytes.
MOST_NODES = 2**22
MOST_TRAJECTORIES = 1_000_000
MOST_INPUTS = 64
_VALUES_A_BLOCK = 2**20
_LEAST_VARIATION = 1e-3  # float32 keeps four digits of this share of a field's size.
_SMALLEST_IN_FLOAT32 = 1e-30  # Below this, a field's details are denormal numbers or zero.
_LARGEST_SCALE = 1e100  # Squares and cubes of such numbers and of their reciprocals are finite.


@dataclass(frozen=True, eq=False, kw_only=True)
class Trajectory:
    """One simulation. Its arguments are also its attributes.

    Args:
        t: Increasing times (time,).
        mu: The parameters (parameter,).
        u: The snapshots (time, *space, field), where space is 1 to 3 sides of a grid, or a mesh's nodes.
        inputs: The signals that drive it (time, input), which are taken as linear in time between their rows.
    """

    t: np.ndarray
    mu: np.ndarray
    u: np.ndarray
    inputs: np.ndarray | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Excerpt(Trajectory):
    """Some or all snapshots of a stored simulation. A rollout through them needs the inputs between them too."""

    signal: Signal | None


def real_array(values: Any, name: str, dtype: type[np.floating] | Precision) -> np.ndarray:
    try:
        array = np.asarray(values)
    except (ValueError, TypeError, RuntimeError) as error:
        raise HpcLdmError(f"{name} is not an array of numbers: {error}") from error
    if array.dtype.kind not in "fiub":
        raise HpcLdmError(f"{name} holds values of type {array.dtype}. Give real numbers.")
    if np.ma.is_masked(values):
        raise HpcLdmError(f"{name} has masked entries. Fill them with numbers.")
    with np.errstate(over="ignore"):
        converted = array.astype(dtype, copy=False)
    if not np.isfinite(converted).all():
        place = np.unravel_index(np.argmin(np.isfinite(converted)), array.shape)
        index = f"[{', '.join(map(str, place))}]" if place else ""
        raise HpcLdmError(f"{name}{index} is {array[place]}. Every value must be finite as {converted.dtype}.")
    return converted


def check_times(t: np.ndarray, name: str) -> None:
    stalls = np.flatnonzero(t[1:] <= t[:-1])
    if len(stalls):
        i = stalls[0]
        raise HpcLdmError(
            f"{name} does not increase: t[{i}] = {t[i]:.12g} is followed by t[{i + 1}] = {t[i + 1]:.12g}. "
            "Sort the times and drop repeats; keep them in float64 if they are close together."
        )


def check_scale(values: np.ndarray, name: str) -> None:
    """Refuses units in which arithmetic on the values would overflow or underflow."""
    size = max(values.max(initial=0), -values.min(initial=0))
    if size and not 1 / _LARGEST_SCALE <= float(size) <= _LARGEST_SCALE:
        raise HpcLdmError(
            f"{name} is of the size {size:.3g}, and the limits are {1 / _LARGEST_SCALE:g} and {_LARGEST_SCALE:g}. "
            "Save it in other units."
        )


def check_units(t: np.ndarray, mu: np.ndarray, name: str) -> None:
    check_scale(t, f"{name}: t")
    check_scale(np.diff(t).min(initial=_LARGEST_SCALE), f"{name}: the shortest time step")
    check_scale(mu[np.abs(mu) > _LARGEST_SCALE**3], f"{name}: mu")  # Parameters are scaled before they are multiplied.


def check_query_times(t: np.ndarray, name: str) -> None:
    """Sorting the times of a query would change the time of its initial state, so earlier ones get other advice."""
    if len(t) and t.min() < t[0]:
        raise HpcLdmError(
            f"{name} goes back from {t[0]:.12g} to {t.min():.12g}. The first time is that of the initial state, and "
            "the model runs only forwards from it, not backwards. Start from a state at the earliest time."
        )
    check_times(t, name)


def field_ranges(u: np.ndarray) -> np.ndarray:
    """Returns each field's lowest and highest value in (..., field), as float64 (2, field)."""
    if u.ndim > 2 and len(u) > 1 and u.size > _VALUES_A_BLOCK:  # A block stays in the cache for all its passes.
        step = max(1, _VALUES_A_BLOCK // u[0].size)
        return joined_ranges([field_ranges(u[at] if step == 1 else u[at : at + step]) for at in range(0, len(u), step)])
    return np.array([(field.min(), field.max()) for field in np.moveaxis(u, -1, 0)], np.float64).T


def joined_ranges(ranges: Any) -> np.ndarray:
    """Takes several `field_ranges` to the one that holds them all."""
    lows, highs = np.swapaxes(ranges, 0, 1)
    return np.stack([lows.min(0), highs.max(0)])


def precision_for(ranges: np.ndarray) -> Precision:
    """Chooses float64 where float32 would round away a tiny field, or a small variation on a large offset."""
    spread = ranges[1] - ranges[0]
    size = np.abs(ranges).max(0)
    is_lost = ((spread > 0) & (spread < _LEAST_VARIATION * size)) | ((size > 0) & (size < _SMALLEST_IN_FLOAT32))
    return "float64" if is_lost.any() else "float32"


def in_float32(u: np.ndarray, name: str) -> np.ndarray:
    """Converts a solver's snapshots, and does not let them vanish without a word."""
    converted = real_array(u, f"{name}: u", np.float32)
    sizes = np.abs(field_ranges(u)).max(0)
    is_lost = (sizes > 0) & (sizes < np.finfo(np.float32).tiny)
    if is_lost.any():
        message = (
            f"{name} has a field of the size {sizes[is_lost].max():.3g}, which float32 cannot hold. Use other units."
        )
        if is_lost[sizes > 0].all():
            raise HpcLdmError(message)
        log.warning(message)
    return converted


def checked(trajectory: Trajectory, name: str, checks_values: bool = True) -> Trajectory:
    """Checks a trajectory's shapes and values, and returns it in float64. Snapshots in float32 stay so.

    Without `checks_values`, the caller sees to it that the snapshots are finite.
    """
    if not isinstance(trajectory, Trajectory):
        raise HpcLdmError(f"{name} is a {type(trajectory).__name__}. Give hpc_ldm.Trajectory(t=..., mu=..., u=...).")
    t = real_array(trajectory.t, f"{name}: t", np.float64)
    mu = np.atleast_1d(real_array([] if trajectory.mu is None else trajectory.mu, f"{name}: mu", np.float64))
    is_single = getattr(trajectory.u, "dtype", None) == np.float32
    u = trajectory.u
    if checks_values or type(u) is not np.ndarray or u.dtype not in (np.float32, np.float64):
        u = real_array(u, f"{name}: u", np.float32 if is_single else np.float64)
    if t.ndim != 1 or len(t) < 2:
        raise HpcLdmError(f"{name}: t has shape {t.shape}. It must be (time,), with two times or more.")
    if mu.ndim != 1:
        raise HpcLdmError(f"{name}: mu has shape {mu.shape}. It must be (parameter,).")
    if not 3 <= u.ndim <= 5 or len(u) != len(t) or 0 in u.shape:
        raise HpcLdmError(
            f"{name}: u has shape {u.shape}. It must be (time, *space, field), with {len(t)} times and 1 to 3 "
            "axes of space. A single field needs its axis too: u[..., None]."
        )
    check_times(t, f"{name}: t")
    check_units(t, mu, name)
    return Trajectory(t=t, mu=mu, u=u, inputs=checked_inputs(trajectory.inputs, len(t), f"{name}: inputs"))


def checked_inputs(values: Any, times: int, name: str) -> np.ndarray | None:
    """Returns (time, input) in float64, or None if there are none. A lone input needs no axis."""
    if values is None:
        return None
    inputs = real_array(values, name, np.float64)
    if inputs.ndim not in (1, 2) or len(inputs) != times:
        raise HpcLdmError(f"{name} has shape {inputs.shape}. It must be (time, input), with {times} times.")
    if inputs[0].size > MOST_INPUTS:
        raise HpcLdmError(
            f"{name} has {inputs[0].size} columns, and the limit is {MOST_INPUTS}. Give a field's few coefficients."
        )
    check_scale(inputs[np.abs(inputs) > _LARGEST_SCALE], name)
    return inputs.reshape(times, -1) if inputs.size else None


def input_count(trajectory: Trajectory) -> int:
    return 0 if trajectory.inputs is None else trajectory.inputs.shape[1]
