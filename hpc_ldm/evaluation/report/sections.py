"""The flat pictures of a 2D or 3D domain: the domain itself, slices of a volume, or views of a surface."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import Delaunay, QhullError

from hpc_ldm.data.regrid import Nodes
from hpc_ldm.data.simplices import are_bridges, simplices_of
from hpc_ldm.data.subsets import evenly_spaced
from hpc_ldm.data.topology import Topology
from hpc_ldm.evaluation.domain import Domain

MOST_VERTICES = 2**16  # All sections together have about so many, which bounds the page's size.
_SLICES = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
_MOST_JOINED = 2**15  # Joining more nodes to tetrahedra would take over a second.
_DOT = 0.006  # A dot's half width is this share of the domain.
_SQUARE = np.array([[0, 1, 2], [0, 2, 3]])
# A tetrahedron with 1, 2 or 3 corners beyond a plane, listed first, is cut in these triangles of its edges.
_CUTS = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


@dataclass(frozen=True)
class Section:
    """Triangles in the plane of two coordinates, with a value at each vertex or, if it is flat, on each triangle."""

    axes: tuple[int, int]
    points: np.ndarray  # (vertex, 2)
    triangles: np.ndarray  # (triangle, corner)
    nodes: np.ndarray  # A value lies between these two (value, 2) of a flattened snapshot.
    shares: np.ndarray  # It lies this share (value,) of the way to the second.
    is_flat: bool = False
    cells: np.ndarray | None = None  # Each triangle is a part of this cell of the user's mesh.
    label: str = ""
    is_coarsened: bool = False

    @staticmethod
    def at_nodes(axes: tuple[int, int], points: np.ndarray, triangles: np.ndarray, nodes: np.ndarray) -> "Section":
        return Section(axes, points[:, axes], triangles, np.c_[nodes, nodes], np.zeros(len(nodes)))

    def values(self, u: np.ndarray) -> np.ndarray:
        """Takes one field's flattened snapshots (time, node) to (time, value)."""
        first, second = (u[:, nodes].astype(np.float64) for nodes in self.nodes.T)
        return first + self.shares * (second - first)

    def of_cells(self, cells: np.ndarray, is_flat: bool) -> "Section":
        """Names each triangle's cell. A flat section takes its values from those."""
        if not is_flat:
            return replace(self, cells=cells)
        return replace(self, cells=cells, nodes=np.c_[cells, cells], shares=np.zeros(len(cells)), is_flat=True)

    def coarsened(self, most: int) -> "Section":
        """Merges the vertices in each box of a lattice, which keeps the outline and the holes."""
        if len(self.points) <= most:
            return self
        kept, merged = _clusters(self.points, most)
        triangles = merged[self.triangles]
        has_area = (triangles != np.roll(triangles, 1, 1)).all(1)
        values = has_area if self.is_flat else kept
        merged_mesh = replace(self, points=self.points[kept], triangles=triangles[has_area], is_coarsened=True)
        return replace(merged_mesh, nodes=self.nodes[values], shares=self.shares[values], cells=None)


def sections_of(domain: Domain) -> list[Section]:
    """A line has none."""
    if len(domain.axes) == 1:
        return []
    most = MOST_VERTICES // (1 if len(domain.axes) == 2 else 3 * len(_SLICES))
    cells = domain.geometry.typed_cells()
    if domain.geometry.coords is None:
        return list(_of_grid(domain, most))
    if cells and cells.dimension() > 1:
        found = list(_of_mesh(domain, cells))
    else:
        found = [] if cells and cells.dimension() else list(_of_cloud(domain))
    found = [one for one in found if len(one.triangles)]
    return [one.coarsened(most) for one in found] or list(_as_dots(domain, most))


def _views(domain: Domain) -> Iterator[tuple[tuple[int, int], int | None]]:
    """Yields the two coordinates of each picture, and the one across it, if the domain has a third."""
    if len(domain.axes) == 2:
        yield (domain.axes[0], domain.axes[1]), None
    else:
        yield from (((0, 1), 2), ((0, 2), 1), ((1, 2), 0))


def _of_grid(domain: Domain, most: int) -> Iterator[Section]:
    table = np.arange(len(domain.points)).reshape([domain.space[axis] for axis in domain.axes])
    for axes, across in _views(domain):
        if across is None:
            yield _of_lattice(domain, axes, table, most)
            continue
        for index in np.unique((_SLICES * (table.shape[across] - 1)).round().astype(int)):
            plane = np.moveaxis(table, across, 0)[index]
            label = _slice_label(domain, across, domain.points[plane.flat[0], across])
            yield replace(_of_lattice(domain, axes, plane, most), label=label)


def _of_lattice(domain: Domain, axes: tuple[int, int], table: np.ndarray, most: int) -> Section:
    longest = max(math.isqrt(most), most // min(table.shape))
    drawn = table[np.ix_(*(evenly_spaced(side, longest) for side in table.shape))]
    triangles = Topology.of_grid(drawn.shape).nodes.reshape(-1, 4)[:, _SQUARE].reshape(-1, 3)
    section = Section.at_nodes(axes, domain.points[drawn.ravel()], triangles, drawn.ravel())
    return replace(section, is_coarsened=drawn.size < table.size)


def _of_mesh(domain: Domain, cells: Topology) -> Iterator[Section]:
    is_flat = cells.points is not None
    points = domain.points if cells.points is None else cells.points
    if cells.dimension() == 2:
        triangles, owners = simplices_of(cells, points)
        for axes, across in _views(domain):
            # The nearest triangles come last, and so hide the others.
            order = np.arange(len(owners)) if across is None else np.argsort(points[triangles, across].sum(1))
            section = Section.at_nodes(axes, points, triangles[order], np.arange(len(points)))
            yield replace(section.of_cells(owners[order], is_flat), label=_view_label(domain, across))
        return
    solids = cells.of_full_dimension()
    cells = cells.take(solids)
    for axes, across in _views(domain):
        normal = 3 - sum(axes)  # The values of a 2D case may lie in a layer of thick cells.
        heights = np.where(cells.nodes < 0, np.nan, points[cells.nodes, normal])
        low, high = (extreme.reduceat(heights, cells.offsets[:-1]) for extreme in (np.fmin, np.fmax))
        for level in [domain.points[0, normal]] if across is None else _levels(points[:, normal]):
            if len(crossed := np.flatnonzero((low <= level) & (level < high))):
                tetrahedra, owners = simplices_of(cells.take(crossed), points)
                section, cut = _slice(points, tetrahedra, axes, level)
                label = "" if across is None else _slice_label(domain, normal, level)
                yield replace(section.of_cells(solids[crossed[owners[cut]]], is_flat), label=label)


def _of_cloud(domain: Domain) -> Iterator[Section]:
    """Joins nodes that have no cells, where they are evenly spaced: by their lines' numbers, on a lattice."""
    layout = Nodes.of_mesh(domain.points)
    most = MOST_VERTICES if len(domain.axes) == 2 else _MOST_JOINED
    places = layout.places * layout.sides
    nodes = _clusters(places, most)[0] if len(places) > most else np.arange(len(places))
    try:
        mesh = Delaunay(places[nodes])
    except QhullError:  # The nodes lie on a slanted line or plane.
        return
    simplices = mesh.simplices[~are_bridges(mesh, np.arange(mesh.nsimplex))]
    points = domain.points[nodes]
    is_coarsened = len(nodes) < len(places)
    for axes, across in _views(domain):
        if across is None:
            yield replace(Section.at_nodes(axes, points, simplices, nodes), is_coarsened=is_coarsened)
            continue
        for level in _levels(points[:, across]):
            section = _slice(points, simplices, axes, level)[0]
            label = _slice_label(domain, across, level)
            yield replace(section, nodes=nodes[section.nodes], label=label, is_coarsened=is_coarsened)


def _as_dots(domain: Domain, most: int) -> Iterator[Section]:
    """Draws a small square at each node of what has no area, such as a network of pipes."""
    nodes = evenly_spaced(len(domain.points), most // 4)
    corners = _DOT * np.ptp(domain.points, axis=0).max() * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    triangles = (4 * np.arange(len(nodes))[:, None, None] + _SQUARE).reshape(-1, 3)
    for axes, across in _views(domain):
        points = (domain.points[nodes][:, None, axes] + corners).reshape(-1, 2)
        values = np.c_[nodes, nodes].repeat(4, 0)
        section = Section(axes, points, triangles, values, np.zeros(len(values)), label=_view_label(domain, across))
        yield replace(section, is_coarsened=len(nodes) < len(domain.points))


def _slice(
    points: np.ndarray, tetrahedra: np.ndarray, axes: tuple[int, int], level: float
) -> tuple[Section, np.ndarray]:
    """Cuts where the third coordinate has this `level`. Also returns the tetrahedron of each triangle."""
    heights = points[:, 3 - sum(axes)] - level
    is_beyond = heights[tetrahedra] > 0
    ordered = np.take_along_axis(tetrahedra, np.argsort(~is_beyond, 1, kind="stable"), 1)
    chosen = {count: np.flatnonzero(is_beyond.sum(1) == count) for count in _CUTS}
    edges = np.concatenate([ordered[chosen[count]][:, cut].reshape(-1, 2) for count, cut in _CUTS.items()])
    owners = np.concatenate([chosen[count].repeat(len(cut)) for count, cut in _CUTS.items()])
    nodes, triangles = np.unique(edges, axis=0, return_inverse=True)
    first, second = nodes.T
    shares = heights[first] / (heights[first] - heights[second])
    places = points[first] + shares[:, None] * (points[second] - points[first])
    return Section(axes, places[:, axes], triangles.reshape(-1, 3), nodes, shares), owners


def _clusters(points: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns a point of each occupied box of a lattice with at most `most`, and each point's number among those."""
    side = int(most ** (1 / points.shape[1]) + 1e-9)
    places = (points - points.min(0)) / np.ptp(points, axis=0).clip(1e-300)
    boxes = np.ravel_multi_index(tuple((places * (side - 1)).round().astype(int).T), [side] * points.shape[1])
    _, kept, merged = np.unique(boxes, return_index=True, return_inverse=True)
    return kept, merged


def _levels(heights: np.ndarray) -> np.ndarray:
    return heights.min() + _SLICES * np.ptp(heights)


def _slice_label(domain: Domain, axis: int, level: float) -> str:
    return f"{domain.name(axis)} = {level:.6g}"


def _view_label(domain: Domain, axis: int | None) -> str:
    return "" if axis is None else f"seen against {domain.name(axis)}"
