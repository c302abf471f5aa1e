"""Where a frame's values lie: on a grid, or on a mesh whose pieces are joined and whose ghosts are dropped."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpc_ldm.config.schema import AXES
from hpc_ldm.data.geometry import Geometry, in_space
from hpc_ldm.data.topology import Topology
from hpc_ldm.data.trajectory import real_array
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.importing.blocks import Mesh, x_fastest
from hpc_ldm.importing.coordinates import geometry_of_lines
from hpc_ldm.importing.frames import CELLS

_SAME_PLACE = 1e-10  # Two pieces' nodes are one within this share of the mesh's size.
_SAME_VALUE = 1e-4  # Their values agree within this share of the field's size.


@dataclass(frozen=True, eq=False)
class Placement:
    """The dataset's space, and which of the file's rows go there."""

    meshes: Sequence[Mesh]
    place: str
    space: dict[str, int]
    geometry: Geometry
    row_count: int
    rows: np.ndarray | None  # None stands for all, as they are.

    def fits(self, meshes: Sequence[Mesh]) -> bool:
        """Tells whether another frame's rows mean the same."""
        return len(meshes) == len(self.meshes) and all(
            one.has_nodes_of(other) and (self.place != CELLS or one.has_cells_of(other))
            for one, other in zip(meshes, self.meshes, strict=True)
        )

    def has_cells_of(self, meshes: Sequence[Mesh]) -> bool:
        """Tells whether another frame differs at most in where its nodes lie."""
        return len(meshes) == len(self.meshes) and all(
            one.node_count == other.node_count and one.has_cells_of(other)
            for one, other in zip(meshes, self.meshes, strict=True)
        )


def placement_of(origin: str, meshes: Sequence[Mesh], place: str, samples: Sequence[np.ndarray] = ()) -> Placement:
    """`samples` are values (row, component), which tell whether the pieces agree where they touch."""
    if meshes[0].listed_points is None and meshes[0].lines is None:
        return Placement(meshes, place, {"node": meshes[0].node_count}, Geometry(), meshes[0].node_count, None)
    if len(meshes) == 1 and (lines := _lines_of(meshes[0])):
        lines = [(line[1:] + line[:-1]) / 2 for line in lines] if place == CELLS else lines
        lines = [line for line in lines if len(line) > 1] or lines[:1]
        sides = [len(line) for line in lines]
        rows = x_fastest(sides)
        space = dict(zip(AXES, sides, strict=False))
        return Placement(meshes, place, space, geometry_of_lines(lines, sides, origin), len(rows), rows)
    name = f"{origin}: the points"
    points = meshes[0].points if len(meshes) == 1 else np.concatenate([in_space(mesh.points) for mesh in meshes])
    points = real_array(points, name, np.float64)
    topology = Topology.joined([mesh.topology for mesh in meshes], [mesh.node_count for mesh in meshes])
    _check_nodes(topology, len(points), origin)
    row_count = len(topology) if place == CELLS else len(points)
    is_ghost = flags_of(meshes, "ghost_nodes", [mesh.node_count for mesh in meshes])
    cell_counts = [len(mesh.topology) for mesh in meshes]
    cells = np.flatnonzero(
        ~(flags_of(meshes, "ghost_cells", cell_counts) | flags_of(meshes, "blanked_cells", cell_counts))
    )
    nodes = np.arange(len(points))
    is_in_pieces = len(meshes) > 1 or meshes[0].is_in_pieces
    if is_in_pieces or is_ghost.any() or len(cells) < len(topology):
        is_used = _is_used(topology.take(cells), len(points))
        is_ghost = is_ghost | (_is_used(topology, len(points)) & ~is_used)
        pieces = np.repeat(np.arange(len(meshes)), [mesh.node_count for mesh in meshes]) if len(meshes) > 1 else None
        owners = _owners(points, is_ghost, pieces, is_in_pieces, () if place == CELLS else samples)
        nodes = np.unique(owners[is_used | ~is_ghost])
        topology = topology.take(cells).renumbered(np.searchsorted(nodes, owners))
        points = points[nodes]
    if place == CELLS:
        geometry = Geometry.of_nodes(topology.centres(points), f"{origin}: the cells' centres")
        topology = replace(topology, points=points)
    else:
        geometry = Geometry.of_nodes(points, name)
    rows = cells if place == CELLS else nodes
    space = {"node": len(rows)}
    return Placement(
        meshes, place, space, geometry.with_topology(topology), row_count, None if len(rows) == row_count else rows
    )


def flags_of(meshes: Sequence[Mesh], name: str, counts: Sequence[int]) -> np.ndarray:
    flags = [getattr(mesh, name) for mesh in meshes]
    return np.concatenate([np.zeros(n, bool) if own is None else own for own, n in zip(flags, counts, strict=True)])


def _check_nodes(topology: Topology, count: int, origin: str) -> None:
    if topology.nodes.max(initial=0) >= count or topology.nodes.min(initial=0) < -1:
        raise HpcLdmError(f"{origin} has {count} nodes, but its cells name others. Count the nodes from 0.")


def _lines_of(mesh: Mesh) -> list[np.ndarray] | None:
    """Returns the coordinates along each side of a structured mesh, if each side runs along an axis."""
    if mesh.lines or not mesh.sides:
        return mesh.lines and [np.asarray(line, np.float64) for line in mesh.lines if len(line) > 1]  # type: ignore[return-value]
    sides = [side for side in mesh.sides if side > 1]
    points = mesh.points[x_fastest(sides)].reshape(*sides, -1).astype(np.float64)
    lengths = np.ptp(mesh.points, axis=0)
    varied = np.flatnonzero(lengths > _SAME_PLACE * lengths.max())
    if len(varied) != len(sides):
        return None
    lines = []
    for side, axis in enumerate(varied):
        across = np.moveaxis(points[..., axis], side, 0).reshape(sides[side], -1)
        if np.ptp(across, axis=1).max() > 1e-6 * lengths[axis]:
            return None
        lines.append(across[:, 0])
    return lines


def _is_used(topology: Topology, count: int) -> np.ndarray:
    return np.bincount(topology.nodes[topology.nodes >= 0], minlength=count) > 0


def _owners(
    points: np.ndarray,
    is_ghost: np.ndarray,
    pieces: np.ndarray | None,
    is_in_pieces: bool,
    samples: Sequence[np.ndarray],
) -> np.ndarray:
    """Finds the node that stands for each: the first at its place that is no ghost.

    Nodes that are no ghosts stay apart if their values differ, as along a crack, or if one piece has several at a
    place, as discontinuous elements do.
    """
    from scipy.spatial import KDTree

    own = np.arange(len(points))
    tree = KDTree(points, balanced_tree=False, compact_nodes=False)
    pairs = tree.query_pairs(_SAME_PLACE * np.ptp(points, axis=0).max(), output_type="ndarray")
    ranks = np.where(is_ghost, own + len(points), own)
    lowest = ranks.copy()
    np.minimum.at(lowest, pairs.ravel(), ranks[pairs[:, ::-1].ravel()])
    owners = lowest % len(points)
    copies = np.flatnonzero((owners != own) & ~is_ghost)
    if pieces is not None:
        real = pairs[~is_ghost[pairs].any(1)]
        is_in_pieces = not (pieces[real[:, 0]] == pieces[real[:, 1]]).any()
    for values in samples if is_in_pieces else ():
        size = np.abs(np.nan_to_num(values[~is_ghost])).max(initial=0)
        is_in_pieces &= np.allclose(values[copies], values[owners[copies]], 0, _SAME_VALUE * size, equal_nan=True)
    return owners if is_in_pieces else np.where(is_ghost, owners, own)
