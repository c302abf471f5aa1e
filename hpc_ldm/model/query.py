"""Checks what a caller asks of a surrogate, and brings it into one shape."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hpc_ldm.data.names import order_by_name
from hpc_ldm.data.trajectory import check_query_times, real_array
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.kernels.derivatives import plain_values
from hpc_ldm.model.conditions import Conditions
from hpc_ldm.model.spec import ModelSpec

_MOST_PLAIN = 2**24  # A plain query gives at most so many values.


@dataclass(frozen=True)
class Query:
    """A caller's arguments as tensors on the model's device. `batched` says whether any had a batch axis."""

    u0: Tensor  # (batch or 1, *space, field)
    t: Tensor  # (batch, time)
    conditions: Conditions
    batched: bool
    outside: list[tuple[str, float, float, float]]  # These leave their trained ranges.


def parse_query(spec: ModelSpec, device: torch.device, u0: Any, t: Any, mu: Any) -> Query:
    shape = (*spec.space, len(spec.fields))
    names = [parameter.name for parameter in spec.parameters]
    u0 = _tensor("u0", u0, getattr(torch, spec.precision))
    t = _tensor("t", t, torch.float64)
    labels = _labels(mu)
    mu = torch.atleast_1d(_tensor("mu", [] if mu is None else mu, torch.float64))
    if shape not in (u0.shape, u0.shape[1:]):
        raise HpcLdmError(
            f"u0 has shape {tuple(u0.shape)}, but the model takes (*space, field) = {shape}, or a batch of those."
        )
    if mu.ndim > 2 or mu.shape[-1] != len(names):
        raise HpcLdmError(
            f"mu has shape {tuple(mu.shape)}, but the model takes ({len(names)},) or (batch, {len(names)}): "
            f"{', '.join(names) or 'it has no parameters'}."
        )
    if set(labels) & set(names):
        mu = mu[..., order_by_name("parameters", names, labels, "mu")]
    if t.ndim not in (1, 2) or t.shape[-1] == 0:
        raise HpcLdmError(f"t has shape {tuple(t.shape)}, but it must be (time,) or (batch, time), from u0's time.")
    leading = {"u0": u0.shape[: u0.ndim - len(shape)], "t": t.shape[:-1], "mu": mu.shape[:-1]}
    sizes = {name: axes[0] for name, axes in leading.items() if axes}
    batches = set(sizes.values()) - {1}
    if len(batches) > 1:
        raise HpcLdmError(f"The batch sizes differ: {', '.join(f'{name} has {n}' for name, n in sizes.items())}.")
    t = torch.atleast_2d(t)
    mu = torch.atleast_2d(mu)
    times = _rows(t)
    parameters = _rows(mu)
    for row in times[(times[:, 1:] <= times[:, :-1]).any(1)]:
        check_query_times(row, "t")
    for parameter, values in zip(spec.parameters, parameters.T, strict=True):
        parameter.check(values)
    batch = batches.pop() if batches else 1
    u0 = u0.reshape(-1, *shape)
    conditions = Conditions(mu.to(device).expand(batch, -1))
    return Query(
        u0.to(device),
        t.to(device).expand(batch, -1),
        conditions,
        bool(sizes),
        list(spec.outside_training(times, parameters)),
    )


def plain_query(spec: ModelSpec, u0: Any, t: Any, mu: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Returns the arrays of one small and valid rollout. Anything else is left to `parse_query`, which explains."""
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
    return (u0, t, mu) if suits_scales and 0 < len(t) * u0.size <= _MOST_PLAIN and (t[1:] > t[:-1]).all() else None


def _labels(values: Any) -> list[str]:
    """Returns the names along the last axis of a pandas table or series, or none for anything else."""
    return list(map(str, values.axes[-1])) if hasattr(values, "iloc") else []


def _rows(tensor: Tensor) -> np.ndarray:
    """Returns the numbers of (batch, entry). Under vmap, the rows of all its samples are there."""
    values = plain_values(tensor)
    return values.reshape(math.prod(values.shape[:-1]), values.shape[-1])


def _tensor(name: str, values: Any, dtype: torch.dtype) -> Tensor:
    kind = np.float32 if dtype == torch.float32 else np.float64
    if not isinstance(values, Tensor):
        return torch.from_numpy(real_array(values, name, kind).copy())
    converted = None if values.is_complex() else values.to(dtype)
    if converted is None or not np.isfinite(plain_values(converted)).all():
        raise HpcLdmError(
            f"{name} holds complex, NaN or infinite values. Give numbers that are finite as {kind.__name__}."
        )
    return converted
