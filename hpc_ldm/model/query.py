"""Checks what a caller asks of a surrogate, and brings it into one shape."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hpc_ldm.data.names import order_by_name
from hpc_ldm.data.trajectory import check_query_times, real_array
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.kernels.derivatives import plain_values
from hpc_ldm.model.conditions import Conditions, Inputs
from hpc_ldm.model.spec import ModelSpec

_MOST_PLAIN = 2**24  # A plain query gives at most so many values.
_LOOSEST = 1e-2  # Beyond this tolerance, steps and knots would be too far apart to estimate their own errors.


@dataclass(frozen=True)
class Query:
    """A caller's arguments as tensors on the model's device. `batched` says whether any had a batch axis."""

    u0: Tensor  # (batch or 1, *space, field)
    t: Tensor  # (batch, time)
    conditions: Conditions
    batched: bool
    outside: list[tuple[str, float, float, float]]  # These leave their trained ranges.

    def plain_start(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns u0, the times and the parameters."""
        return plain_values(self.u0), _rows(self.t), _rows(self.conditions.mu)

    def plain_conditions(self, with_mu: bool, with_inputs: bool) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Returns the parameters (batch, parameter) and the inputs (batch, time, input), as far as they are wanted."""
        inputs = self.conditions.inputs
        values = plain_values(inputs.values) if inputs and with_inputs else None
        return (
            _rows(self.conditions.mu) if with_mu else None,
            None if values is None else values.reshape(-1, *values.shape[-2:]),
        )


def parse_query(spec: ModelSpec, device: torch.device, u0: Any, t: Any, mu: Any, inputs: Any = None) -> Query:
    shape = (*spec.space, len(spec.fields))
    u0 = as_tensor("u0", u0, getattr(torch, spec.precision))
    t = as_tensor("t", t, torch.float64)
    mu = parse_parameters(spec, mu)
    if shape not in (u0.shape, u0.shape[1:]):
        raise HpcLdmError(
            f"u0 has shape {tuple(u0.shape)}, but the model takes (*space, field) = {shape}, or a batch of those."
        )
    if t.ndim not in (1, 2) or t.shape[-1] == 0:
        raise HpcLdmError(f"t has shape {tuple(t.shape)}, but it must be (time,) or (batch, time), from u0's time.")
    leading = {"u0": u0.shape[: u0.ndim - len(shape)], "t": t.shape[:-1], "mu": mu.shape[:-1]}
    inputs = parse_inputs(spec, inputs, t.shape[-1])
    batch = common_batch(leading | ({} if inputs is None else {"inputs": inputs.shape[:-2]}))
    t = torch.atleast_2d(t)
    mu = torch.atleast_2d(mu)
    times = _rows(t)
    parameters = _rows(mu)
    for row in times[(times[:, 1:] <= times[:, :-1]).any(1)]:
        check_query_times(row, "t")
    outside = list(spec.outside_training(times, parameters, None if inputs is None else _rows(inputs)))
    size = 1 if batch is None else batch
    t = t.to(device).expand(size, -1)
    signals = None if inputs is None else Inputs(t, inputs.to(device).expand(size, -1, -1))
    conditions = Conditions(mu.to(device).expand(size, -1), signals)
    return Query(u0.reshape(-1, *shape).to(device), t, conditions, batch is not None, outside)


def parse_tolerance(spec: ModelSpec, tolerance: Any, name: str = "tolerance") -> float:
    if tolerance is None:
        return spec.tolerance
    if isinstance(tolerance, bool) or not (isinstance(tolerance, numbers.Real) and 0 <= float(tolerance) < 1):
        raise HpcLdmError(
            f"{name} is {tolerance!r:.40}, but it must be a relative error from 0 to below 1, such as 1e-4. "
            "Leave it out for the model's own."
        )
    return min(float(tolerance), _LOOSEST)


def parse_parameters(spec: ModelSpec, mu: Any) -> Tensor:
    """Returns (parameter,) or (batch, parameter), in the model's order."""
    names = [parameter.name for parameter in spec.parameters]
    values = torch.atleast_1d(as_tensor("mu", [] if mu is None else mu, torch.float64))
    if values.ndim > 2 or values.shape[-1] != len(names):
        raise HpcLdmError(
            f"mu has shape {tuple(values.shape)}, but the model takes ({len(names)},) or (batch, {len(names)}): "
            f"{', '.join(names) or 'it has no parameters'}."
        )
    values = _by_name("parameters", names, values, mu, "mu")
    for parameter, column in zip(spec.parameters, _rows(values).T, strict=True):
        parameter.check(column)
    return values


def parse_inputs(spec: ModelSpec, inputs: Any, times: int | None, name: str = "inputs") -> Tensor | None:
    """Returns (time, input), or without `times` (input,), perhaps after a batch axis. A lone input needs no axis."""
    names = [one.name for one in spec.inputs]
    if inputs is None and not names:
        return None
    shape = (len(names),) if times is None else (times, len(names))
    if inputs is None:
        raise HpcLdmError(f"This model is driven by {', '.join(names)}. Give them as {name}, of the shape {shape}.")
    values = as_tensor(name, inputs, torch.float64)
    if not names:
        if values.numel():
            raise HpcLdmError(f"This model was trained without inputs. Leave out {name}.")
        return None
    values = values[..., None] if len(names) == 1 and values.shape == shape[:-1] else values
    if shape not in (values.shape, values.shape[1:]):
        rows = "" if times is None else "a row for each time and "
        raise HpcLdmError(
            f"{name} has shape {tuple(values.shape)}, but the model takes {shape}, or a batch of those: {rows}a column "
            f"for each of {', '.join(names)}."
        )
    return _by_name("inputs", names, values, inputs, name)


def common_batch(leading: Mapping[str, Sequence[int]]) -> int | None:
    """Takes the arguments' batch axes, of which each has one or none, to the size that they broadcast to."""
    sizes = {name: axes[0] for name, axes in leading.items() if axes}
    batches = set(sizes.values()) - {1}
    if len(batches) > 1:
        raise HpcLdmError(f"The batch sizes differ: {', '.join(f'{name} has {n}' for name, n in sizes.items())}.")
    return max(batches, default=1) if sizes else None


def plain_query(
    spec: ModelSpec, u0: Any, t: Any, mu: Any, size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Returns the arrays of one small and valid rollout, which gives `size` values at each time.

    Anything else is left to `parse_query`, which explains.
    """
    if not all(type(values) in (np.ndarray, list, tuple, float, type(None)) for values in (u0, t, mu)):
        return None
    try:
        u0 = real_array(u0, "u0", spec.precision)
        t = real_array(t, "t", np.float64)
        mu = np.atleast_1d(real_array([] if mu is None else mu, "mu", np.float64))
    except HpcLdmError:
        return None
    if (u0.shape, t.ndim, mu.shape) != ((*spec.space, len(spec.fields)), 1, (len(spec.parameters),)):
        return None
    suits_scales = all(p.scale == "linear" or value > 0 for p, value in zip(spec.parameters, mu.tolist(), strict=True))
    return (u0, t, mu) if suits_scales and 0 < len(t) * size <= _MOST_PLAIN and (t[1:] > t[:-1]).all() else None


def _by_name(kind: str, names: list[str], values: Tensor, given: Any, where: str) -> Tensor:
    """Orders the last axis as the model does, if it was given as a pandas table or series with the model's names."""
    labels = list(map(str, given.axes[-1])) if hasattr(given, "iloc") else []
    return values[..., order_by_name(kind, names, labels, where)] if set(labels) & set(names) else values


def _rows(tensor: Tensor) -> np.ndarray:
    """Returns the numbers of (batch, entry). Under vmap, the rows of all its samples are there."""
    values = plain_values(tensor)
    return values.reshape(math.prod(values.shape[:-1]), values.shape[-1])


def as_tensor(name: str, values: Any, dtype: torch.dtype) -> Tensor:
    kind = np.float32 if dtype == torch.float32 else np.float64
    if not isinstance(values, Tensor):
        return torch.from_numpy(real_array(values, name, kind).copy())
    converted = None if values.is_complex() else values.to(dtype)
    if converted is None or not np.isfinite(plain_values(converted)).all():
        raise HpcLdmError(
            f"{name} holds complex, NaN or infinite values. Give numbers that are finite as {kind.__name__}."
        )
    return converted
