"""A query's derivatives in the parameters, by central differences whose steps float32 resolves.

They take two fused queries for each parameter. PyTorch's forward mode would need the far slower reference kernels.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel
from hpc_ldm.model.pieces import piece_size
from hpc_ldm.model.query import Query
from hpc_ldm.model.readout import Readout
from hpc_ldm.model.scaling import parameter_sizes

_STEP = 2e-3  # At this share of a parameter's size, rounding and truncation are a few 1e-4 of a derivative.
_LARGEST_CHANGE = 0.1  # A step that moves the path by more than this share of its spread is cut to a third of that.
_TOLERANCE = 1e-3  # Where a model has a tolerance, interpolation in time may add this share of a derivative.


@torch.no_grad()
def parameter_jacobian(model: LatentDynamicsModel, query: Query, readout: Readout) -> Tensor:
    """Returns (batch, time, *the readout's shape, parameter), in float64."""
    spec = model.spec
    mu = query.conditions.mu
    steps = _STEP * mu.new_tensor(parameter_sizes(spec.parameters, mu.numpy(force=True)))
    jacobian = np.empty((mu.shape[1], *query.t.shape, *readout.shape))
    if jacobian.size:
        paths, spans = _paths(model, query, steps)
        if (changes := _changes(paths)).max() > _LARGEST_CHANGE:
            paths, spans = _paths(model, query, steps * (_LARGEST_CHANGE / 3 / changes).clamp(1e-3, 1))
        interpolation = model.interpolation(query.t.shape[1], _TOLERANCE if spec.tolerance else 0.0)
        for sample, (t, its_paths, its_spans) in enumerate(zip(query.t, paths, spans, strict=True)):
            totals = model.constraints.totals(query.u0 if len(query.u0) == 1 else query.u0[sample, None])
            for column, sides, span in zip(jacobian[:, sample], its_paths, its_spans.tolist(), strict=True):
                read = partial(_differences, readout, sides, totals, span)
                if interpolation:
                    scales = [scale / span for scale in interpolation.scales]
                    of_slopes = replace(interpolation, zero_levels=[0.0] * len(scales), scales=scales)
                    of_slopes.fill(column, t.numpy(force=True), sides[0].numpy(), read, 2 * readout.size)
                    continue
                # A piece of both sides is decoded at a time, so that they are subtracted while they are in the cache.
                for numbers in np.array_split(np.arange(len(t)), math.ceil(len(t) / piece_size(2 * readout.size))):
                    column[numbers] = read(numbers)
    return torch.from_numpy(jacobian).movedim(0, -1)


def _differences(
    readout: Readout, sides: Tensor, totals: Tensor | None, span: float, numbers: np.ndarray
) -> np.ndarray:
    below, above = readout(sides[:, numbers].flatten(0, 1), totals).chunk(2)
    return (above - below).double().div_(span).numpy(force=True)


def _paths(model: LatentDynamicsModel, query: Query, steps: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the paths (batch, parameter, below and above, time, ...), and their parameters' distances.

    The two sides of a difference take the same steps.
    """
    mu = query.conditions.mu
    batch, count = mu.shape
    lowest = mu.new_tensor([0.0 if p.scale == "sqrt" else -np.inf for p in model.spec.parameters])
    moves = torch.diag_embed(steps)
    moved = torch.stack([(mu[:, None] - moves).maximum(lowest), mu[:, None] + moves], 2)
    rows = torch.arange(batch, device=mu.device).repeat_interleave(2 * count)
    conditions = replace(query.conditions.rows(rows), mu=moved.flatten(0, 2))
    t = query.t[:1].expand(len(rows), -1) if batch == 1 or not query.t.stride(0) else query.t[rows]
    u0 = query.u0 if len(query.u0) == 1 else query.u0[rows]
    paths = model.latent_path(u0, t, conditions, model.spec.tolerance, group=2)
    return paths.unflatten(0, (batch, count, 2)), moved.diff(dim=2).sum((2, 3))


def _changes(paths: Tensor) -> Tensor:
    """Measures how far each step (batch, parameter) moves a path, as a share of the path's own spread in time."""
    below, above = paths.flatten(4).unbind(2)
    spread = (above - above[:, :, :1]).norm(dim=3).amax(2).minimum(above.norm(dim=3).amax(2))
    return ((above - below).norm(dim=3).amax(2) / spread).nan_to_num(0.0, posinf=0.0).clamp_min(math.ulp(1.0))
