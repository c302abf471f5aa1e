"""Triangles or tetrahedra that fill a domain: from a mesh's cells, or from nodes that have none."""

import numpy as np
from scipy.spatial import Delaunay, KDTree

from hpc_ldm.data.topology import END_OF_FACE, POLYHEDRON, Topology
from hpc_ldm.data.vtk import as_numpy, topology_of, unstructured_grid, vtk_array, vtk_object

_BRIDGE = 3.0  # A simplex that is so many times as long as its corners' spacing lies across a hole.


def simplices_of(cells: Topology, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Divides the cells of the highest dimension. Returns the simplices (simplex, corner), and each one's cell."""
    numbers = cells.of_full_dimension()
    is_polyhedron = cells.types[numbers] == POLYHEDRON
    parts = []
    if len(others := numbers[~is_polyhedron]):
        simplices, owners = _divided_by_vtk(cells.take(others), points)
        parts.append((simplices, others[owners]))
    if len(polyhedra := numbers[is_polyhedron]):
        simplices, owners = _fans(cells.take(polyhedra))
        parts.append((simplices, polyhedra[owners]))
    return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])


def _divided_by_vtk(cells: Topology, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """VTK knows every type, and uses all the nodes of a cell of higher order."""
    grid = unstructured_grid(cells, points)
    grid.GetCellData().SetScalars(vtk_array(np.arange(len(cells))))
    divider = vtk_object("FiltersGeneral", "DataSetTriangleFilter")
    divider.SetInputData(grid)
    divider.Update()
    divided = divider.GetOutput()
    simplices = topology_of(divided).nodes.reshape(-1, cells.dimension() + 1).copy()
    return simplices, as_numpy(divided.GetCellData().GetScalars()).astype(np.int64)


def _fans(polyhedra: Topology) -> tuple[np.ndarray, np.ndarray]:
    """Joins a polyhedron's first node to a fan of triangles on each face, which fills a convex one."""
    nodes = polyhedra.nodes
    places = np.arange(len(nodes))
    face_starts = np.maximum.accumulate(np.where(np.roll(nodes, 1) == END_OF_FACE, places, 0))
    edges = np.flatnonzero((places > face_starts) & (nodes != END_OF_FACE) & (np.roll(nodes, -1) != END_OF_FACE))
    owners = np.searchsorted(polyhedra.offsets, edges, side="right") - 1
    return nodes[np.c_[polyhedra.offsets[owners], face_starts[edges], edges, edges + 1]], owners


def are_bridges(mesh: Delaunay, simplices: np.ndarray) -> np.ndarray:
    """Marks those of the numbered `simplices` that lie across a hole, or across a bay of the boundary."""
    used, corners = np.unique(mesh.simplices[simplices], return_inverse=True)
    corners = corners.reshape(len(simplices), mesh.ndim + 1)
    spacing = KDTree(mesh.points).query(mesh.points[used], [min(1 + 2 * mesh.ndim, mesh.npoints)])[0][:, 0]
    places = mesh.points[used][corners]
    length = np.linalg.norm(places[:, None] - places[:, :, None], axis=-1).max((1, 2))
    return length > _BRIDGE * spacing[corners].max(1)
