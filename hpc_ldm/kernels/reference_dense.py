"""The definition of the dense rollout, in plain PyTorch. `DenseInputs` describes it."""

from functools import cache
from itertools import groupby

import torch
from torch import Tensor
from torch.nn import functional

from hpc_ldm.kernels.shapes import ButcherRows, DenseInputs, Factors


def features(z: Tensor, hidden: Tensor, factors: Factors) -> Tensor:
    """Takes the states, each followed by its signals, from (batch, state, entry) to (batch, state, feature)."""
    affine = functional.pad(z, (1, 0), value=1.0)
    values = affine
    for left, right in _by_degree(factors, z.shape[-1]):
        values = torch.cat([values, values[..., left] * values[..., right]], -1)
    return torch.cat([values, torch.tanh(affine @ hidden)], -1)


def rollout(inputs: DenseInputs, systems: Tensor, factors: Factors, rows: ButcherRows) -> Tensor:
    limits, operators, hidden = (values[systems] for values in (inputs.limits, inputs.operators, inputs.hidden))
    squared_limits = limits[:, None].square()
    path = [inputs.start]
    for step, dt in enumerate(inputs.dt[..., None].unbind(1)):
        slopes: list[Tensor] = []
        for stage, row in enumerate(rows):
            z = path[-1] + dt * sum(weight * slope for weight, slope in zip(row, slopes, strict=False) if weight)
            if stage < len(row):
                z = torch.cat([z, inputs.signals[:, step, stage]], 1) if inputs.signals.numel() else z
                slope = (features(z[:, None], hidden, factors) @ operators)[:, 0]
                slopes.append(slope + inputs.forcing[:, step, stage] if inputs.forcing.numel() else slope)
        path.append(z * (z.square().sum(1, keepdim=True) / squared_limits).clamp_min(1.0).rsqrt())
    return torch.stack(path, 1)


@cache
def _by_degree(factors: Factors, size: int) -> list[tuple[list[int], list[int]]]:
    """Groups neighbouring products of one degree, which do not build on each other."""
    degrees = [0, *[1] * size]
    for left, right in factors:
        degrees.append(degrees[left] + degrees[right])
    groups = (list(pairs) for _, pairs in groupby(factors, lambda pair: degrees[pair[0]] + degrees[pair[1]]))
    return [([left for left, _ in pairs], [right for _, right in pairs]) for pairs in groups]
