"""A decoder at a few of its output points. Its fine levels compute only what those points depend on."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from hpc_ldm.kernels import dispatch, reference
from hpc_ldm.kernels.shapes import CoderLayout, Periodic, Shape, SparseLevel, coder_weight_shapes

_MOST_NEEDED = 0.4  # The whole level's kernel is faster than one for more than this share of its points.


class SparseDecoder:
    """Takes (batch, *latent grid, channel) to the values (batch, point, output) of `dispatch.coder` at some points."""

    def __init__(
        self, layout: CoderLayout, weights: Sequence[Tensor], latent_grid: Shape, points: np.ndarray, backend: str
    ) -> None:
        """The `points` (dimension, point) are indices into the output's grid."""
        self._backend = backend
        device = weights[0].device
        named = dict(zip(coder_weight_shapes(layout), weights, strict=True))
        count = len(layout.widths)
        grids = [_Grid(tuple(side << level for side in latent_grid), layout.periodic) for level in range(count)]
        patches, patch = np.unique(grids[-1].numbers(points[..., None] // 2)[:, 0], return_inverse=True)
        within = np.ravel_multi_index(tuple(points % 2), (2,) * layout.dimension)
        self._picked = torch.as_tensor(patch * 2**layout.dimension + within, device=device)
        self._outputs = layout.outputs
        needed, tail = grids[-1].neighbours(patches)
        self._tail = (torch.as_tensor(tail, device=device), _by_tap(named["tail_weight"]), named["tail_bias"])

        self._levels: list[tuple[Tensor | None, SparseLevel, list[Tensor]]] = []
        while count > 1 and len(needed) <= _MOST_NEEDED * math.prod(grids[count - 1].sides):
            count -= 1
            inner_points, outer = grids[count].neighbours(needed)
            upsampled, inner = grids[count].neighbours(inner_points)
            needed, corners, shares = grids[count].corners(upsampled, grids[count - 1])
            tables = SparseLevel(*(torch.as_tensor(x, device=device) for x in (corners, shares, inner, outer)))
            own = [named[f"level{count}_{name}_{part}"] for name in ("inner", "outer") for part in ("weight", "bias")]
            mix = named.get(f"level{count}_mix_weight")
            by_tap = [_by_tap(one) if one.ndim > 1 else one for one in own]
            self._levels.insert(0, (None if mix is None else _by_tap(mix), tables, by_tap))
        self.size = len(self._picked) * layout.outputs  # The largest image has about so many values for each sample.
        self._layout = layout
        self._weights = list(weights)
        if not self._levels:
            sides = tuple(2 * side for side in grids[-1].sides)
            self._picked = torch.as_tensor(np.ravel_multi_index(tuple(points), sides), device=device)
            self.size = math.prod(sides) * layout.outputs
            return
        self._needed = torch.as_tensor(needed, device=device)
        self._width = layout.widths[count]
        self._layout, self._weights = _coarse_levels(layout, named, count)
        self._levels[0] = (None, *self._levels[0][1:])
        self.size = max(math.prod(grids[count - 1].sides), *(len(one[1].corners) for one in self._levels)) * self._width

    def __call__(self, z: Tensor) -> Tensor:
        whole = dispatch.coder(z, self._weights, self._layout, self._backend)
        if not self._levels:
            return whole.flatten(1, -2).index_select(1, self._picked)
        hidden = reference.to_patches(whole).flatten(1, -2).index_select(1, self._needed)[..., : self._width]
        for mix, tables, weights in self._levels:
            mixed = hidden if mix is None else hidden @ mix
            hidden = dispatch.sparse_level(mixed, tables, weights, self._layout.activation, self._backend)
        patches = reference.sparse_convolution(hidden, *self._tail)
        return patches.unflatten(2, (-1, self._outputs)).flatten(1, 2).index_select(1, self._picked)


def _coarse_levels(layout: CoderLayout, named: dict[str, Tensor], count: int) -> tuple[CoderLayout, list[Tensor]]:
    """Makes a decoder of the first `count` levels whose last convolution only mixes the channels for the next."""
    before, width = layout.widths[count - 1 : count + 1]
    patch = 2**layout.dimension
    outputs = math.ceil(width / patch)
    coarse = replace(layout, outputs=outputs, widths=layout.widths[:count])
    like = named["tail_weight"]
    mix = named.get(f"level{count}_mix_weight", torch.eye(before).to(like)).reshape(
        width, before, *[1] * coarse.dimension
    )
    tail = functional.pad(mix, (*[1] * 2 * coarse.dimension, 0, 0, 0, patch * outputs - width))
    own = named | {"tail_weight": tail, "tail_bias": like.new_zeros(len(tail))}
    return coarse, [own[name] for name in coder_weight_shapes(coarse)]


def _by_tap(weight: Tensor) -> Tensor:
    """Takes a convolution's weight (output, input, *taps) to (tap and input, output)."""
    return weight.flatten(2).permute(2, 1, 0).flatten(0, 1).contiguous()


class _Grid:
    """One level's grid. Its points go by their numbers in the flattened grid."""

    def __init__(self, sides: Shape, periodic: Periodic) -> None:
        self.sides = sides
        self._wraps = np.isin(np.arange(len(sides)), periodic)[:, None, None]
        self._ends = np.array(sides)[:, None, None]

    def numbers(self, indices: np.ndarray) -> np.ndarray:
        """Indices (side, point, entry) wrap along a periodic side, and stop at the ends of any other."""
        inside = np.where(self._wraps, indices % self._ends, indices.clip(0, self._ends - 1))
        return np.asarray(np.ravel_multi_index(tuple(inside), self.sides))

    def neighbours(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the points that a convolution reads for these, and each tap's place (point, tap) among those."""
        indices = self._indices(points) + self._offsets(-1, 0, 1)
        exists = (self._wraps | ((indices >= 0) & (indices < self._ends))).all(0)
        needed, places = np.unique(self.numbers(indices), return_inverse=True)
        return needed, np.where(exists, places, len(needed))

    def corners(self, points: np.ndarray, coarse: "_Grid") -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns the coarse points that upsampling blends for these, and their places and shares (point, corner)."""
        indices = self._indices(points)
        is_far = self._offsets(0, 1)
        needed, places = np.unique(
            coarse.numbers(indices // 2 + np.where(is_far, indices % 2 * 2 - 1, 0)), return_inverse=True
        )
        return needed, places, np.tile(np.where(is_far, 0.25, 0.75).prod(0).astype(np.float32), (len(points), 1))

    def _indices(self, points: np.ndarray) -> np.ndarray:
        return np.array(np.unravel_index(points, self.sides))[..., None]

    def _offsets(self, *steps: int) -> np.ndarray:
        return np.array(list(itertools.product(steps, repeat=len(self.sides)))).T[:, None]
