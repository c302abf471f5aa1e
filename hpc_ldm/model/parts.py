"""A model's encoder, decoder and vector field by themselves, on a caller's own arrays."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from hpc_ldm.errors import HpcLdmError
from hpc_ldm.model.conditions import Conditions, Inputs
from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel
from hpc_ldm.model.pieces import concatenated, piece_size
from hpc_ldm.model.query import as_tensor, common_batch, parse_inputs, parse_parameters


def encode(model: LatentDynamicsModel, u: Any) -> Tensor:
    spec = model.spec
    snapshots = _shaped("u", u, getattr(torch, spec.precision), (*spec.space, len(spec.fields)), "*space, field")
    return _in_pieces(model, model.encode, snapshots, len(spec.space) + 1)


def decode(model: LatentDynamicsModel, z: Any) -> Tensor:
    states = _latent(model, z)
    return _in_pieces(model, lambda piece: model.whole_field()(piece, None), states, len(model.latent_shape))


def vector_field(model: LatentDynamicsModel, z: Any, t: Any, mu: Any, inputs: Any, input_slopes: Any) -> Tensor:
    spec = model.spec
    dynamics = model.dynamics
    z = _latent(model, z)
    t = as_tensor("t", t, torch.float64)
    if t.ndim > 1 or z.ndim > len(model.latent_shape) + 1:
        raise HpcLdmError(f"z has shape {tuple(z.shape)} and t {tuple(t.shape)}. Each may have one batch axis at most.")
    given = {"z": z, "t": t, "mu": parse_parameters(spec, mu)}
    if (values := parse_inputs(spec, inputs, None)) is not None:
        regression = spec.settings.regression
        if input_slopes is None and regression and regression.input_slopes:
            raise HpcLdmError("This model depends on the inputs' derivatives in time too. Give them as input_slopes.")
        slopes = None if input_slopes is None else parse_inputs(spec, input_slopes, None, "input_slopes")
        given |= {"inputs": values, "input_slopes": torch.zeros_like(values) if slopes is None else slopes}
    own_axes = {"z": len(model.latent_shape), "t": 0}
    leading = {name: one.shape[: one.ndim - own_axes.get(name, 1)] for name, one in given.items()}
    batch = common_batch(leading)
    z, t, mu, *signal = (
        one.to(model.device).expand(1 if batch is None else batch, *one.shape[len(leading[name]) :])
        for name, one in given.items()
    )
    line = None
    if signal:
        later = signal[0] + dynamics.time_scale * signal[1]
        line = Inputs(torch.stack([t, t + dynamics.time_scale], 1), torch.stack([signal[0], later], 1))
    slope = dynamics.vector_field(z, dynamics.latent_time(t), Conditions(mu, line))
    slope = (slope.double() / dynamics.time_scale).to(getattr(torch, spec.precision))
    return slope[0] if batch is None else slope


def _latent(model: LatentDynamicsModel, z: Any) -> Tensor:
    return _shaped("z", z, torch.float32, model.latent_shape, "*latent grid, channel")


def _shaped(name: str, values: Any, dtype: torch.dtype, shape: tuple[int, ...], axes: str) -> Tensor:
    tensor = as_tensor(name, values, dtype)
    if tensor.shape[-len(shape) :] != shape:
        raise HpcLdmError(
            f"{name} has shape {tuple(tensor.shape)}, but the model takes ({axes}) = {shape}, after any leading axes."
        )
    return tensor


def _in_pieces(model: LatentDynamicsModel, code: Callable[[Tensor], Tensor], given: Tensor, axes: int) -> Tensor:
    leading = given.shape[:-axes]
    rows = given.reshape(math.prod(leading), *given.shape[-axes:]).to(model.device)
    result = concatenated(map(code, rows.split(piece_size(model.whole_field().size))), len(rows))
    return result.reshape(*leading, *result.shape[1:])
