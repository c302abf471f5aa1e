"""Finds the cell of a mesh that holds a point. VTK does it, since it knows every type's shape functions."""

import threading

import numpy as np

from hpc_ldm.data.topology import END_OF_FACE, POLYHEDRON, Topology
from hpc_ldm.data.vtk import unstructured_grid, vtk_object

_OUTSIDE = 1e-3  # A point may lie outside its cell by this share of the cell's diagonal.
_Found = tuple[list[int], list[float]]


class CellSearch:
    """Takes points (point, dimension) to the nodes and the weights (point, corner) of their cells, or NaN outside.

    Where the values lie in the cells, a point takes its cell's value.
    """

    def __init__(self, cells: Topology, coords: np.ndarray) -> None:
        self._is_in_cells = cells.points is not None
        points = coords if cells.points is None else cells.points
        self._numbers = cells.of_full_dimension()
        # VTK's tolerances suit cells of about unit size.
        self._origin = points.min(0)
        self._unit = np.ptp(points, axis=0).max() / len(self._numbers) ** (1 / cells.dimension())
        self._cells = cells.take(self._numbers)
        self._points = self._scaled(points)
        self._locator = vtk_object("CommonDataModel", "StaticCellLocator")
        self._locator.SetDataSet(unstructured_grid(self._cells, self._points))
        self._locator.BuildLocator()
        self._lock = threading.Lock()

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with self._lock:
            found = [self._in_a_polyhedron(point) or self._in_cell(point) for point in self._scaled(points).tolist()]
        nodes = np.zeros((len(found), max(len(own) for own, _ in found)), np.int64)
        weights = np.zeros(nodes.shape)
        for row, (own, shares) in enumerate(found):
            nodes[row, : len(own)] = own
            weights[row, : len(own)] = shares
        return nodes, weights

    def _in_a_polyhedron(self, point: list[float]) -> _Found | None:
        near = vtk_object("CommonCore", "IdList")
        self._locator.FindCellsWithinBounds([x + side for x in point for side in (-_OUTSIDE, _OUTSIDE)], near)
        cells = self._cells
        for number in map(near.GetId, range(near.GetNumberOfIds())):
            listed = cells.nodes[cells.offsets[number] : cells.offsets[number + 1]]
            if cells.types[number] == POLYHEDRON and (found := _in_polyhedron(listed, self._points, point)):
                return ([self._numbers[number]], [1.0]) if self._is_in_cells else found
        return None

    def _in_cell(self, point: list[float]) -> _Found:
        from vtkmodules.vtkCommonCore import reference

        cell = vtk_object("CommonDataModel", "GenericCell")
        number, part, squared_distance = (reference(value) for value in (-1, 0, 0.0))
        nearest = [0.0] * 3
        self._locator.FindClosestPoint(point, nearest, cell, number, part, squared_distance)
        if number.get() < 0 or squared_distance.get() > _OUTSIDE**2 * cell.GetLength2():
            return [0], [np.nan]
        if self._is_in_cells:
            return [self._numbers[number.get()]], [1.0]
        weights = [0.0] * cell.GetNumberOfPoints()
        cell.EvaluatePosition(nearest, [0.0] * 3, part, [0.0] * 3, squared_distance, weights)
        return [cell.GetPointId(corner) for corner in range(len(weights))], weights

    def _scaled(self, points: np.ndarray) -> np.ndarray:
        return np.pad((points - self._origin) / self._unit, [(0, 0), (0, 3 - points.shape[1])])


def _in_polyhedron(listed: np.ndarray, points: np.ndarray, point: list[float]) -> _Found | None:
    """Cuts a polyhedron into tetrahedra, each of its centre, a face's centre and an edge, and looks in those."""
    nodes = np.unique(listed[listed != END_OF_FACE])
    each = np.eye(len(nodes))
    corners = []
    for face in np.split(listed, np.flatnonzero(listed == END_OF_FACE)[:-1] + 1):
        own = each[nodes.searchsorted(face[:-1])]
        corners.append(np.stack(np.broadcast_arrays(each.mean(0), own.mean(0), own, np.roll(own, 1, 0)), 1))
    tetrahedra = np.concatenate(corners)  # Each corner is a mean of nodes: (tetrahedron, corner, node).
    places = np.pad(tetrahedra @ (points[nodes] - point), [(0, 0), (0, 0), (1, 0)], constant_values=1.0)
    is_solid = np.linalg.det(places) != 0
    shares = np.linalg.inv(places[is_solid])[:, 0]
    if not len(shares) or shares.min(1).max() < -_OUTSIDE:
        return None
    best = shares.min(1).argmax()
    return nodes.tolist(), (shares[best] @ tetrahedra[is_solid][best]).tolist()
