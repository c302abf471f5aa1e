"""A mesh's cells, of any types. VTK's numbers name the types, and its order of a cell's nodes holds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

VERTEX = 1
LINE = 3
TRIANGLE = 5
POLYGON = 7
PIXEL = 8
QUADRILATERAL = 9
TETRAHEDRON = 10
HEXAHEDRON = 12
WEDGE = 13
PYRAMID = 14
POLYHEDRON = 42
END_OF_FACE = -1  # A polyhedron lists its faces' nodes, with this after each face.

TOPOLOGY_ARRAYS = ("cell_types", "cell_offsets", "cell_nodes", "cell_points")
CORNERS = {LINE: 2, TRIANGLE: 3, QUADRILATERAL: 4, TETRAHEDRON: 4, HEXAHEDRON: 8, WEDGE: 6, PYRAMID: 5}
# These types of higher order list their corners first: the quadratic and cubic ones, Lagrange's and Bezier's.
_HIGHER_ORDER = {
    LINE: (21, 35, 68, 75),
    TRIANGLE: (22, 34, 69, 76),
    QUADRILATERAL: (23, 28, 30, 70, 77),
    TETRAHEDRON: (24, 71, 78),
    HEXAHEDRON: (25, 29, 33, 72, 79),
    WEDGE: (26, 31, 32, 73, 80),
    PYRAMID: (27, 37, 74, 81),
}
LINEAR_TYPE = {kind: linear for linear, kinds in _HIGHER_ORDER.items() for kind in (linear, *kinds)}
_DIMENSIONS = {0: (0, VERTEX, 2), 1: (LINE, 4), 2: (TRIANGLE, 6, POLYGON, PIXEL, QUADRILATERAL, 36)}
_BOX_CORNERS = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]])
_FLAT = 0.05  # Four corners are a bent quadrilateral if they span less than this share of their edges' box.


@dataclass(frozen=True, eq=False)
class Topology:
    """Cell i has the type `types[i]`, and the nodes from `offsets[i]` to `offsets[i + 1]`."""

    types: np.ndarray
    offsets: np.ndarray
    nodes: np.ndarray
    points: np.ndarray | None = None  # The nodes lie here, if the snapshots' values lie in the cells.

    def __len__(self) -> int:
        return len(self.types)

    @staticmethod
    def of_table(cells: np.ndarray, kind: int) -> "Topology":
        """Takes cells (cell, node) of one type."""
        offsets = np.arange(len(cells) + 1) * cells.shape[1]
        return Topology(np.full(len(cells), kind, np.uint8), offsets, cells.astype(np.int64).ravel())

    @staticmethod
    def of_grid(sides: Sequence[int]) -> "Topology":
        """Makes the boxes between a grid's nodes, which are numbered with the last side fastest."""
        dimension = len(sides)
        first = np.indices([side - 1 for side in sides]).reshape(dimension, -1, 1)
        cells = np.ravel_multi_index(tuple(first + _BOX_CORNERS.T[:dimension, None, : 2**dimension]), sides)
        return Topology.of_table(cells, (LINE, QUADRILATERAL, HEXAHEDRON)[dimension - 1])

    @staticmethod
    def guessed(cells: np.ndarray, coords: np.ndarray) -> "Topology | None":
        """Finds the type of cells (cell, node) that came without one. `coords` has only the columns that vary."""
        is_solid = coords.shape[1] == 3
        kinds = {2: LINE, 3: TRIANGLE if coords.shape[1] > 1 else 21, 4: QUADRILATERAL, 6: 22, 8: 23}
        if is_solid and cells.shape[1] == 4 and _are_tetrahedra(cells, coords):
            kinds[4] = TETRAHEDRON
        elif is_solid and cells.shape[1] > 4 and not _has_midpoints(cells, coords):
            kinds |= {5: PYRAMID, 6: WEDGE, 8: HEXAHEDRON}
        return Topology.of_table(cells, kinds[cells.shape[1]]) if cells.shape[1] in kinds else None

    @staticmethod
    def of_arrays(arrays: Mapping[str, np.ndarray]) -> "Topology | None":
        types, offsets, nodes, points = TOPOLOGY_ARRAYS
        return Topology(arrays[types], arrays[offsets], arrays[nodes], arrays.get(points)) if types in arrays else None

    @staticmethod
    def joined(parts: Sequence["Topology"], node_counts: Sequence[int]) -> "Topology":
        """Puts meshes one after another, each with its own nodes."""
        starts = np.cumsum([0, *node_counts[:-1]])
        nodes = [np.where(one.nodes < 0, one.nodes, one.nodes + at) for one, at in zip(parts, starts, strict=True)]
        offsets = offsets_of(np.concatenate([one.sizes for one in parts]))
        return Topology(np.concatenate([one.types for one in parts]), offsets, np.concatenate(nodes))

    def arrays(self) -> dict[str, np.ndarray]:
        named = zip(TOPOLOGY_ARRAYS, (self.types, self.offsets, self.nodes, self.points), strict=True)
        return {name: values for name, values in named if values is not None}

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.offsets)

    def dimension(self) -> int:
        return max(map(_dimension, np.unique(self.types).tolist()), default=0)

    def of_full_dimension(self) -> np.ndarray:
        """Numbers the cells that fill the domain, without the lines or faces that only mark its boundary."""
        highest = self.dimension()
        kinds = [kind for kind in np.unique(self.types).tolist() if _dimension(kind) == highest]
        return np.flatnonzero(np.isin(self.types, kinds))

    def table(self) -> np.ndarray | None:
        """Returns the cells as (cell, node), if they are all alike."""
        if not len(self) or np.ptp(self.types) or np.ptp(self.sizes) or self.types[0] == POLYHEDRON:
            return None
        return self.nodes.reshape(len(self), -1)

    def take(self, cells: np.ndarray) -> "Topology":
        sizes = self.sizes[cells]
        nodes = self.nodes[ranges(self.offsets[cells], sizes)]
        return Topology(self.types[cells], offsets_of(sizes), nodes, self.points)

    def renumbered(self, numbers: np.ndarray) -> "Topology":
        """Gives node i the number `numbers[i]`. A negative number drops the node's cells."""
        is_node = self.nodes >= 0
        nodes = np.where(is_node, numbers[self.nodes], END_OF_FACE)
        lost = np.bincount(self._owners()[is_node & (nodes < 0)], minlength=len(self))
        return replace(self, nodes=nodes).take(np.flatnonzero(lost == 0))

    def centres(self, points: np.ndarray) -> np.ndarray:
        """Returns the mean of each cell's nodes."""
        owners = self._owners()
        nodes = self.nodes
        if (self.types == POLYHEDRON).any():  # Its faces share their nodes.
            owners, nodes = np.divmod(np.unique((owners * len(points) + nodes)[nodes >= 0]), len(points))
        sums = [np.bincount(owners, column[nodes], len(self)) for column in points.T]
        return np.stack(sums, 1) / np.maximum(1, np.bincount(owners, minlength=len(self)))[:, None]

    def equals(self, other: "Topology") -> bool:
        pairs = ((self.types, other.types), (self.offsets, other.offsets), (self.nodes, other.nodes))
        return self is other or all(np.array_equal(*pair) for pair in pairs)

    def _owners(self) -> np.ndarray:
        return np.repeat(np.arange(len(self)), self.sizes)


def _dimension(kind: int) -> int:
    return next((dimension for dimension, kinds in _DIMENSIONS.items() if LINEAR_TYPE.get(kind, kind) in kinds), 3)


def offsets_of(sizes: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


def ranges(starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Concatenates `range(start, start + size)` for each pair."""
    offsets = offsets_of(sizes)
    return np.repeat(starts - offsets[:-1], sizes) + np.arange(offsets[-1])


def _are_tetrahedra(cells: np.ndarray, coords: np.ndarray) -> bool:
    """Neighbouring tetrahedra share three nodes, which the quadrilaterals of a shell never do."""
    faces = np.sort(cells, 1)[:, [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]].reshape(-1, 3)
    if len(np.unique(faces, axis=0)) < len(faces):
        return True
    edges = coords[cells[:, 1:]] - coords[cells[:, :1]]
    return bool(np.median(np.abs(np.linalg.det(edges)) - _FLAT * np.linalg.norm(edges, axis=2).prod(1)) > 0)


def _has_midpoints(cells: np.ndarray, coords: np.ndarray) -> bool:
    """Tells whether the second half of the nodes lies near the middle of the first half's edges."""
    if cells.shape[1] % 2:
        return False
    corners, others = np.split(coords[cells], 2, axis=1)
    edges = np.roll(corners, -1, 1) - corners
    return bool(np.median(np.linalg.norm(corners + edges / 2 - others, axis=2) / np.linalg.norm(edges, axis=2)) < 0.25)
