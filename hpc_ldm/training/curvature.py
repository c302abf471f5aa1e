"""How much the vector field bends near the training data.

An equation is affine in its coefficients, and of low order in its state. A network that has seen few runs is neither:
it tells the runs apart by their states, and bends in the gaps between them and just beyond.
"""

import torch
from torch import Tensor
from torch.linalg import vector_norm

from hpc_ldm.kernels.tables import table
from hpc_ldm.model.conditions import Conditions, Inputs
from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel

_REACH = 0.2  # A parameter moves by up to this share of its trained range.
_STEP = 0.01  # A step of this latent time stands in for the vector field, so that a fused kernel can take it.


def curvatures(model: LatentDynamicsModel, ends: Tensor, t: Tensor, conditions: Conditions, draws: Tensor) -> Tensor:
    """Returns the norm of one second difference of the vector field for each window.

    `ends` (window, 2, *latent shape) are the first and last states of the times `t` (window, time). `draws`
    (window, 1 + parameter) are uniform on [-1, 1]. Half of the differences are in the parameters, at the first state.
    The others are at the last, along the window's own chord, which leads on past it. A parameter with a transform
    does not move, since it has one because the solution bends in it.
    """
    dynamics = model.dynamics
    mu = conditions.mu
    moves = tuple(_REACH * (p.high - p.low) if p.scale == "linear" else 0.0 for p in model.spec.parameters)
    reaches = table(moves, mu.dtype, mu.device)
    in_state = (draws[:, 0] >= 0) | ~reaches.any()
    first, last = ends.detach().flatten(2).unbind(1)
    centre = last.where(in_state[:, None], first)
    state_change = (last - first) * draws[:, :1].where(in_state[:, None], 0.0).to(last.dtype)
    mu_change = reaches * draws[:, 1:].where(~in_state[:, None], 0.0)

    s = dynamics.latent_time(t[:, -1].where(in_state, t[:, 0])).repeat(3)[:, None]
    states = _stencil(centre, state_change).unflatten(1, model.latent_shape)
    inputs = None
    if conditions.inputs:
        values = conditions.inputs.values
        inputs = Inputs.steady(values[:, -1].where(in_state[:, None], values[:, 0]).repeat(3, 1))
    conditions = Conditions(_stencil(mu, mu_change), inputs)
    stepped = dynamics.take_steps(states, s, _STEP / dynamics.clock.pace(s), conditions, model.backend)[:, 1]
    before, middle, after = (stepped - states).flatten(1).chunk(3)
    return vector_norm(before - 2 * middle + after, dim=1) / _STEP


def _stencil(centre: Tensor, change: Tensor) -> Tensor:
    return torch.cat([centre - change, centre, centre + change])
