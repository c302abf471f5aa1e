"""What stands in for the finest levels on a large mesh: averages over cells on the way in, and a spline on the way out.

The convolutions then work on the cells alone. Each cell gives three numbers for each field, and a node's value is
a + b tanh(c) of their quadratic B-splines. So a front can be much thinner than a cell, and any node can be decoded
without its neighbours.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import distance_transform_edt
from torch import Tensor, nn
from torch.nn import functional

from hpc_ldm.kernels.derivatives import is_traced
from hpc_ldm.kernels.shapes import Periodic, Shape
from hpc_ldm.model.gather import weighted_gather

TERMS = 3  # The decoder gives so many channels for each field.
_STEEPNESS = 4.0  # It multiplies c, so that weights of the usual size can make a thin front.


class Stencil(NamedTuple):
    """The cells (node, corner) that some nodes' values are made of, and their weights."""

    cells: Tensor
    weights: Tensor

    def apply(self, values: Tensor, axis: int) -> Tensor:
        """Takes the cells along an axis to the nodes."""
        return weighted_gather(values, axis, self.cells.T, self.weights.T)

    def apply_at_once(self, values: Tensor) -> Tensor:
        """Takes (batch, cell, channel) to the nodes in one operation, which has only a first derivative."""
        rows = values.transpose(0, 1).flatten(1)
        sums = functional.embedding_bag(self.cells, rows, mode="sum", per_sample_weights=self.weights)
        return sums.unflatten(1, values.shape[::2]).transpose(0, 1)


def spline_stencil(places: Tensor, sides: Shape, periodic: Periodic) -> Stencil:
    """Takes places (node, dimension) in units of cells. Beside an edge, the next cell's polynomial goes on."""
    cells = torch.zeros(len(places), 1, dtype=torch.int64, device=places.device)
    weights = torch.ones_like(cells, dtype=places.dtype)
    for axis, (x, side) in enumerate(zip(places.unbind(1), sides, strict=True)):
        middle = x.floor() if axis in periodic or side < 3 else x.floor().clamp(1, side - 2)
        share = (x - middle)[:, None]
        own = torch.cat([(1 - share).square() / 2, 0.5 + share * (1 - share), share.square() / 2], 1)
        near = middle.long()[:, None] + torch.arange(-1, 2, device=places.device)
        near = near % side if axis in periodic else near.clamp(0, side - 1)
        cells = (cells[:, :, None] * side + near[:, None]).flatten(1)
        weights = (weights[:, :, None] * own[:, None]).flatten(1)
    return Stencil(cells, weights)


class CellMap(nn.Module):
    """Some nodes among the cells of a grid: all of a mesh's, or those of a lattice along one side."""

    places: Tensor  # (node, dimension), in units of cells
    owners: Tensor  # Each node lies in this cell.
    sources: Tensor  # Each cell takes the sum of this one, which is the nearest that has nodes.
    shares: Tensor  # That sum is multiplied by this.

    def __init__(self, nodes: int, sides: Shape, periodic: Periodic) -> None:
        super().__init__()
        self._sides = sides
        self._periodic = periodic
        self.register_buffer("places", torch.zeros(nodes, len(sides), dtype=torch.float32))
        self.register_buffer("owners", torch.zeros(nodes, dtype=torch.int64))
        self.register_buffer("sources", torch.zeros(math.prod(sides), dtype=torch.int64))
        self.register_buffer("shares", torch.zeros(math.prod(sides), dtype=torch.float32))

    def fill(self, places: np.ndarray) -> None:
        modes = tuple("wrap" if axis in self._periodic else "clip" for axis in range(len(self._sides)))
        owners = np.ravel_multi_index(tuple(places.astype(int).T), self._sides, modes)  # type: ignore[arg-type]
        counts = np.bincount(owners, minlength=len(self.sources))
        nearest = distance_transform_edt(counts.reshape(self._sides) == 0, return_distances=False, return_indices=True)
        sources = np.ravel_multi_index(tuple(nearest), self._sides).ravel()
        arrays = {"places": places, "owners": owners, "sources": sources, "shares": 1 / counts[sources]}
        self.load_state_dict({name: torch.from_numpy(values) for name, values in arrays.items()})

    def averages(self, u: Tensor, axis: int) -> Tensor:
        rows = u.movedim(axis, -1)
        sums = rows.new_zeros(*rows.shape[:-1], len(self.sources)).scatter_add(-1, self.owners.expand_as(rows), rows)
        return (sums.index_select(-1, self.sources) * self.shares).movedim(-1, axis)

    @cached_property
    def stencil(self) -> Stencil:
        """The spline's stencil at every node. It is large, so it is made only when a whole snapshot is decoded."""
        with torch.inference_mode(False), torch._C._DisableFuncTorch():  # It outlives the caller's modes.
            return spline_stencil(self.places, self._sides, self._periodic)


class Pooling(nn.Module):
    """The way between snapshots (batch, *space, field) and images (batch, *cells, channel)."""

    def __init__(self, space: Shape, cells: Shape, periodic: Periodic) -> None:
        super().__init__()
        self.cells = cells
        self.periodic = periodic
        self._space = space
        self._is_lattice = len(space) == len(cells)
        self._maps = (
            [CellMap(math.prod(space), cells, periodic)]
            if not self._is_lattice
            else [
                CellMap(nodes, (side,), (0,) if axis in periodic else ())
                for axis, (nodes, side) in enumerate(zip(space, cells, strict=True))
            ]
        )
        self.maps = nn.ModuleList(self._maps)  # This registers them, and the list keeps their type.

    def fill(self, places: np.ndarray) -> None:
        """Takes all the nodes' places (node, dimension), in units of cells."""
        if not self._is_lattice:
            self._maps[0].fill(places)
            return
        for axis, cell_map in enumerate(self._maps):
            line = np.moveaxis(places[:, axis].reshape(self._space), axis, 0)
            cell_map.fill(line.reshape(len(line), -1)[:, :1])

    def averages(self, u: Tensor) -> Tensor:
        for axis, cell_map in reversed(list(enumerate(self._maps, 1))):
            u = cell_map.averages(u, axis)
        return u.reshape(len(u), *self.cells, u.shape[-1])

    def whole(self, image: Tensor) -> Tensor:
        if not self._is_lattice:
            return self.at(image, self._maps[0].stencil, not is_traced(image))
        for axis, cell_map in reversed(list(enumerate(self._maps, 1))):
            image = cell_map.stencil.apply(image, axis)
        return _combined(image)

    def stencil_of(self, nodes: Tensor, shifts: Shape = ()) -> Stencil:
        """Takes the numbers of nodes in a flattened snapshot, which may be moved by some cells along each side."""
        places: list[Tensor] = []
        for cell_map in reversed(self._maps):
            places.insert(0, cell_map.places[nodes % len(cell_map.places)])
            nodes = nodes // len(cell_map.places)
        columns = zip(torch.cat(places, 1).unbind(1), shifts or [0] * len(self.cells), strict=True)
        return spline_stencil(torch.stack([x + shift for x, shift in columns], 1), self.cells, self.periodic)

    def at(self, image: Tensor, stencil: Stencil, at_once: bool) -> Tensor:
        """Returns (batch, node, field)."""
        values = image.flatten(1, -2)
        return _combined(stencil.apply_at_once(values) if at_once and len(values) else stencil.apply(values, 1))


def _combined(terms: Tensor) -> Tensor:
    level, height, front = terms.chunk(TERMS, -1)
    return torch.addcmul(level, height, (_STEEPNESS * front).tanh()).contiguous()
