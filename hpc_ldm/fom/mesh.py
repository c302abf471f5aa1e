"""Meshes of intervals, triangles or tetrahedra, as points (dimension, node) and cells (corner, cell)."""

from collections.abc import Sequence
from itertools import combinations, permutations
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from hpc_ldm.data.geometry import Geometry, checked_cells, spanning
from hpc_ldm.data.trajectory import real_array
from hpc_ldm.errors import HpcLdmError

_SHAPES = {2: "intervals", 3: "triangles", 4: "tetrahedra"}
_FLATTEST = 1e-12  # A cell is degenerate if its volume is below this share of the product of its edges.
_SAME_PLACE = 1e-11  # Nodes coincide if they are closer than this share of the mesh's extent.


def box_mesh(bounds: Sequence[tuple[float, float]], sides: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """Cuts each square or cube of a grid along its rising diagonal. The last axis varies fastest."""
    axes = [np.linspace(low, high, count) for (low, high), count in zip(bounds, sides, strict=True)]
    points = np.stack(np.meshgrid(*axes, indexing="ij")).reshape(len(bounds), -1)
    number = np.arange(points.shape[1]).reshape(sides)
    lowest = number[(slice(-1),) * len(sides)].ravel()
    # A simplex walks from the lowest corner to the highest, one axis at a time.
    walks = [np.cumsum([0, *order]) for order in permutations(np.array(number.strides) // number.itemsize)]
    if len(sides) == 2:
        walks[1] = walks[1][[0, 2, 1]]  # Both triangles then run anticlockwise.
    return points, (lowest[:, None] + np.transpose(walks)[:, None]).reshape(len(sides) + 1, -1)


def boundary_facets(cells: np.ndarray) -> np.ndarray:
    """Finds the facets (corner, facet) that belong to one cell alone."""
    facets, counts = _distinct(_facets(cells))
    return facets[:, counts == 1]


def checked_mesh(points: Any, cells: Any, name: str) -> Geometry:
    """Checks a user's points (node, dimension) and cells (cell, corner), and drops what a file adds to a mesh.

    That is a coordinate that does not vary, and the copies of a cell that Gmsh writes for each of its groups.
    """
    given = real_array(points, f"{name}: points", np.float64)
    coords = Geometry.of_nodes(given[:, None] if given.ndim == 1 else given, f"{name}: points").coords
    assert coords is not None
    cells = checked_cells(cells, len(coords), f"{name}: cells")
    corners = cells.shape[1]
    if corners not in _SHAPES:
        raise HpcLdmError(f"{name} has cells of {corners} corners. Give (cell, corner) for triangles or tetrahedra.")
    used = np.unique(cells)
    varies = spanning(coords[used])
    if varies.shape[1] != corners - 1:
        raise HpcLdmError(
            f"{name} has cells of {corners} corners, which must be {_SHAPES[corners]}, but their nodes vary in "
            f"{varies.shape[1]} coordinate(s). Give triangles in a coordinate plane, or tetrahedra that fill a volume. "
            "Gmsh saves a volume's cells only after `-3`, and only if it is in a physical group or nothing is."
        )
    coords = coords[:, np.sort(np.argsort(np.ptp(coords[used], axis=0))[1 - corners :])]
    _check_volumes(coords, cells, name)
    first_copies = _first_copies(np.sort(cells.T, axis=0))[0]
    cells = cells[np.sort(first_copies)]
    _check_joints(coords, cells, name)
    return Geometry(coords, cells)


def _check_volumes(coords: np.ndarray, cells: np.ndarray, name: str) -> None:
    corners = (coords / np.ptp(coords, axis=0)).T[:, cells.T]
    edges = corners[:, 1:] - corners[:, :1]
    is_flat = np.abs(np.linalg.det(edges.T)) <= _FLATTEST * np.sqrt(np.einsum("dec,dec->ec", edges, edges).prod(0))
    if is_flat.any():
        cell = cells[is_flat.argmax()]
        raise HpcLdmError(
            f"{name} has {is_flat.sum()} cell(s) without volume, such as that of the nodes {cell.tolist()} at "
            f"{_place(coords[cell[0]])}. Remove them, or mesh it again."
        )


def _check_joints(coords: np.ndarray, cells: np.ndarray, name: str) -> None:
    """Parts that touch without sharing their nodes would be solved as if a wall stood between them."""
    facets, counts = _distinct(_facets(cells.T))
    if counts.max() > 2:
        raise HpcLdmError(
            f"{name} has cells that overlap at {_place(coords[facets[0, counts.argmax()]])}. Mesh it again."
        )
    outer = coords[np.unique(facets[:, counts == 1])]
    pairs = KDTree(outer / np.ptp(outer, axis=0)).query_pairs(_SAME_PLACE, output_type="ndarray")
    if len(pairs):
        raise HpcLdmError(
            f"{name} has two nodes at {_place(outer[pairs.min()])}, so its parts are not joined there. Merge them "
            "(Gmsh's Coherence, ParaView's Clean to Grid). For a real crack, give it a width."
        )


def _place(point: np.ndarray) -> str:
    return f"({', '.join(f'{value:g}' for value in point)})"


def _facets(cells: np.ndarray) -> np.ndarray:
    """Lists every cell's facets (corner, facet), each with its nodes in rising order."""
    ordered = np.sort(cells, axis=0)
    return np.hstack([ordered[list(corners)] for corners in combinations(range(len(cells)), len(cells) - 1)])


def _distinct(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    first, counts = _first_copies(columns)
    return columns[:, first], counts


def _first_copies(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gives the first index and the count of each distinct column. NumPy's `unique` along an axis takes far longer."""
    nodes = int(columns.max()) + 1
    keys = columns[0]
    for row in columns[1:]:
        if (int(keys.max()) + 1) * nodes >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * nodes + row
    order = np.argsort(keys)
    starts = np.flatnonzero(np.r_[True, np.diff(keys[order]) > 0])
    return np.minimum.reduceat(order, starts), np.diff(np.r_[starts, len(order)])
