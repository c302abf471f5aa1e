"""Where points lie among the nodes of a grid or a mesh, and which nodes give the value there."""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import Delaunay, KDTree, QhullError

from hpc_ldm.data.augmentation import Periods
from hpc_ldm.data.cell_search import CellSearch
from hpc_ldm.data.geometry import Geometry, grid_points, varying_axes
from hpc_ldm.data.simplices import are_bridges
from hpc_ldm.data.trajectory import real_array
from hpc_ldm.errors import HpcLdmError

_ROUNDING = 1e-6  # A point may be outside by this share of the domain, as one in float32 is.
_ON_A_NODE = 1e-9  # A point within this share of the domain takes the node's own value.
_MOST_POINTS_A_NODE = 4


class Stencil(NamedTuple):
    """Each point's value is a weighted sum of some nodes' values. The weights of a point outside are NaN."""

    nodes: np.ndarray  # (point, corner), numbered as in a flattened snapshot
    weights: np.ndarray

    @staticmethod
    def outside(count: int) -> "Stencil":
        return Stencil(np.zeros((count, 1), np.int64), np.full((count, 1), np.nan))

    @property
    def is_outside(self) -> np.ndarray:
        return np.isnan(self.weights).any(1)

    def replaced(self, rows: np.ndarray, other: "Stencil") -> "Stencil":
        width = max(self.nodes.shape[1], other.nodes.shape[1])
        ours, theirs = ([np.pad(x, [(0, 0), (0, width - x.shape[1])]) for x in one] for one in (self, other))
        for target, source in zip(ours, theirs, strict=True):
            target[rows] = source
        return Stencil(*ours)


class Locator:
    """Finds points in a domain. Values are multilinear between a grid's nodes, and follow a mesh's own elements."""

    def __init__(self, geometry: Geometry, space: tuple[int, ...], periods: Periods = None) -> None:
        """A grid without an extent spans the unit box."""
        self._geometry = geometry
        self._space = space
        self._periods = periods or (None,) * len(space)
        self.extent = np.array(geometry.extent or [(0.0, 1.0)] * len(space))
        if geometry.coords is not None:
            own = geometry.topology.points if geometry.topology else None
            points = geometry.coords if own is None else own
            self.extent = np.c_[points.min(0), points.max(0)]
        self._size = np.ptp(self.extent, axis=1).max()
        # Nodes in a plane need no coordinate across it, although their cells may be thick.
        self._varies = varying_axes(self.extent.T if geometry.coords is None else geometry.coords)
        self.dimensions = {len(self.extent), int(self._varies.sum())}

    def nodes(self) -> np.ndarray:
        """Returns every node's coordinates (node, dimension), in the order of a flattened snapshot."""
        if self._geometry.coords is not None:
            return self._geometry.coords
        return grid_points(self.extent, self._space)

    def checked(self, values: Any, name: str) -> np.ndarray:
        """Returns (point, dimension) with all the domain's coordinates. Points on a line need no second axis."""
        points = real_array(values, name, np.float64)
        points = points[:, None] if points.ndim == 1 and 1 in self.dimensions else points
        if points.ndim != 2 or points.shape[1] not in self.dimensions or not len(points):
            raise HpcLdmError(
                f"{name} has shape {points.shape}. It must be (point, dimension) = (N, {min(self.dimensions)}), with a "
                "row of coordinates for each of one or more points."
            )
        if points.shape[1] == len(self.extent):
            return points
        whole = np.tile(self.nodes()[0], (len(points), 1))
        whole[:, self._varies] = points
        return whole

    def locate(self, points: np.ndarray, name: str) -> Stencil:
        """Takes `checked` points, and refuses any that lies outside."""
        stencil = self._on_grid(points) if self._geometry.coords is None else self._on_mesh(points)
        if (outside := np.flatnonzero(stencil.is_outside)).size:
            box = " x ".join(f"[{low:.10g}, {high:.10g}]" for low, high in np.sort(self.extent))
            others = f", as do {len(outside) - 1} more" if len(outside) > 1 else ""
            raise HpcLdmError(
                f"{name}[{outside[0]}] = {points[outside[0]].tolist()} lies outside the domain{others}. "
                + self._advice(box)
            )
        return stencil

    def _advice(self, box: str) -> str:
        if self._geometry.coords is not None:
            cells = "" if self._cells else " It has no cells, so a wide gap between its nodes counts as a hole."
            return f"Give points of the mesh, which lies within {box}.{cells}"
        if self._geometry.extent is None:
            return f"The data had no coordinates, so the grid spans {box}. Scale the points, or set model.extent."
        return f"Give points within {box}."

    def _on_grid(self, points: np.ndarray) -> Stencil:
        """A periodic side goes on past its last node, to the image of its first."""
        lines = []
        for side, period in zip(self._space, self._periods, strict=True):
            is_open = period is not None and period > 1
            lines.append(np.r_[np.linspace(0, 1, side), [period] if is_open else []] if side > 1 else np.arange(2.0))
        table = np.arange(math.prod(self._space)).reshape(self._space)
        return _multilinear(lines, table, (points - self.extent[:, 0]) / np.diff(self.extent)[:, 0])

    def _on_mesh(self, points: np.ndarray) -> Stencil:
        distances, nearest = self._tree.query(points.clip(-1e150, 1e150))
        at_nodes = Stencil(nearest[:, None], np.where(distances <= _ROUNDING * self._size, 1.0, np.nan)[:, None])
        is_near = (np.abs(points - self.extent.mean(1)) <= self._size).all(1)
        between = np.flatnonzero((distances > _ON_A_NODE * self._size) & is_near)
        if not len(between):
            return at_nodes
        found = Stencil(*self._cells(points[between])) if self._cells else self._among_nodes(points[between])
        is_found = ~found.is_outside
        return at_nodes.replaced(between[is_found], Stencil(found.nodes[is_found], found.weights[is_found]))

    def _among_nodes(self, points: np.ndarray) -> Stencil:
        places = self._in_unit_box(points)
        stencil = _multilinear(*self._lattice, places) if self._lattice else Stencil.outside(len(points))
        rest = np.flatnonzero(stencil.is_outside & (np.abs(places - 0.5) <= 0.5 + _ROUNDING).all(1))
        if len(rest) and self._simplices:
            stencil = stencil.replaced(rest, _barycentric(self._simplices, places[rest]))
        off_plane = np.abs(points - self.extent[:, 0])[:, ~self._varies]
        stencil.weights[(off_plane > _ROUNDING * self._size).any(1)] = np.nan
        return stencil

    def _in_unit_box(self, points: np.ndarray) -> np.ndarray:
        low, high = self.extent[self._varies].T
        return (points[:, self._varies] - low) / (high - low)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.nodes())

    @cached_property
    def _cells(self) -> CellSearch | None:
        cells = self._geometry.typed_cells()
        return CellSearch(cells, self.nodes()) if cells and cells.dimension() else None

    @cached_property
    def _lattice(self) -> tuple[list[np.ndarray], np.ndarray] | None:
        """The lines that the nodes lie on, and the node at each crossing or -1, if most crossings have one."""
        columns = (np.unique(x.round(7), return_inverse=True) for x in self._in_unit_box(self.nodes()).T)
        lines, numbers = zip(*columns, strict=True)
        if math.prod(map(len, lines)) > _MOST_POINTS_A_NODE * len(self.nodes()):
            return None
        table = np.full(list(map(len, lines)), -1)
        table[numbers] = np.arange(len(self.nodes()))
        return list(lines), table

    @cached_property
    def _simplices(self) -> Delaunay | None:
        try:
            return Delaunay(self._in_unit_box(self.nodes()))
        except (QhullError, ValueError):  # The nodes lie on a line, or on a slanted plane.
            return None


def _multilinear(lines: Sequence[np.ndarray], table: np.ndarray, places: np.ndarray) -> Stencil:
    """Interpolates between the increasing lines of the unit box. The table of their nodes wraps around."""
    before = np.empty(places.shape, np.int64)
    shares = np.empty(places.shape)
    for axis, (line, x) in enumerate(zip(lines, places.T, strict=True)):
        place = np.interp(x, line, np.arange(len(line)))
        place = np.where(np.abs(place - place.round()) < _ROUNDING, place.round(), place)
        before[:, axis] = place
        shares[:, axis] = np.where((x > -_ROUNDING) & (x < line[-1] + _ROUNDING), place % 1, np.nan)
    corners = np.array(list(itertools.product((0, 1), repeat=len(lines))))
    nodes = table.take(np.ravel_multi_index(tuple((before[:, None] + corners).T), table.shape, mode="wrap")).T
    weights = np.where(corners, shares[:, None], 1 - shares[:, None]).prod(-1)
    return Stencil(nodes.clip(0), np.where((nodes < 0) & (weights > 0), np.nan, weights))


def _barycentric(mesh: Delaunay, places: np.ndarray) -> Stencil:
    simplex = mesh.find_simplex(places, tol=_ROUNDING)
    transform = mesh.transform[simplex]
    shares = np.einsum("pij,pj->pi", transform[:, :-1], places - transform[:, -1])
    is_inside = (simplex >= 0) & ~are_bridges(mesh, simplex)
    return Stencil(mesh.simplices[simplex], np.where(is_inside[:, None], np.c_[shares, 1 - shares.sum(1)], np.nan))
