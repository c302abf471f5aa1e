"""A query's derivatives in the parameters, by central differences whose steps float32 resolves.

They take two fused queries for each parameter. PyTorch's forward mode would need the far slower reference kernels.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel
from hpc_ldm.model.query import Query
from hpc_ldm.model.readout import Readout
from hpc_ldm.model.scaling import parameter_sizes

_STEP = 2e-3  # At this share of a parameter's size, rounding and truncation are a few 1e-4 of a derivative.
_LARGEST_CHANGE = 0.1  # A step that moves the path by more than this share of its spread is cut to a third of that.


@torch.no_grad()
def parameter_jacobian(model: LatentDynamicsModel, query: Query, readout: Readout) -> Tensor:
    """Returns (batch, time, *the readout's shape, parameter), in float64."""
    mu = query.conditions.mu
    steps = _STEP * mu.new_tensor(parameter_sizes(model.spec.parameters, mu.numpy(force=True)))
    jacobian = mu.new_empty(mu.shape[1], query.t.numel(), *readout.shape)
    if jacobian.numel():
        paths, spans = _paths(model, query, steps)
        if (changes := _changes(paths)).max() > _LARGEST_CHANGE:
            paths, spans = _paths(model, query, steps * (_LARGEST_CHANGE / 3 / changes.T).clamp(1e-3, 1))
        # A piece of each side is decoded at a time, so that the two are subtracted while they are in the cache.
        for column, sides, span in zip(jacobian, paths, spans, strict=True):
            scales = (
                (1 / span).to(query.u0.dtype).repeat_interleave(query.t.shape[1]).view(-1, *[1] * len(readout.shape))
            )
            done = 0
            for below, above in zip(*(readout.pieces(iter([path]), query.u0) for path in sides), strict=True):
                rows = slice(done, done + len(above))
                column[rows] = above.sub_(below).mul_(scales[rows])
                done = rows.stop
    return jacobian.unflatten(1, query.t.shape).movedim(0, -1)


def _paths(model: LatentDynamicsModel, query: Query, steps: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the paths (parameter, below and above, batch, time, ...), and their parameters' distances."""
    mu = query.conditions.mu
    batch, count = mu.shape
    lowest = mu.new_tensor([0.0 if p.scale == "sqrt" else -np.inf for p in model.spec.parameters])
    moves = torch.diag_embed(steps).transpose(0, 1)
    moved = torch.stack([(mu - moves).maximum(lowest), mu + moves], 1)
    rows = torch.arange(batch, device=mu.device).repeat(2 * count)
    conditions = replace(query.conditions.rows(rows), mu=moved.flatten(0, 2))
    t = query.t[:1].expand(len(rows), -1) if batch == 1 or not query.t.stride(0) else query.t[rows]
    paths = model.latent_path(query.u0 if len(query.u0) == 1 else query.u0[rows], t, conditions)
    return paths.unflatten(0, (count, 2, batch)), moved.diff(dim=1).sum((1, 3))


def _changes(paths: Tensor) -> Tensor:
    """Measures how far each step (parameter, batch) moves a path, as a share of the path's own spread in time."""
    below, above = paths.flatten(4).unbind(1)
    spread = (above - above[:, :, :1]).norm(dim=3).amax(2).minimum(above.norm(dim=3).amax(2))
    return ((above - below).norm(dim=3).amax(2) / spread).nan_to_num(0.0, posinf=0.0).clamp_min(math.ulp(1.0))
