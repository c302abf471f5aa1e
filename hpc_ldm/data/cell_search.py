"""Finds the cell of a mesh that holds a point. VTK does it, since it knows every type's shape functions."""

import threading
from typing import Any

import numpy as np

from hpc_ldm.data.topology import END_OF_FACE, POLYHEDRON, Topology
from hpc_ldm.data.vtk import vtk_object

_OUTSIDE = 1e-3  # A point may lie outside its cell by this share of the cell's diagonal.


class CellSearch:
    """Takes points (point, dimension) to the nodes and the weights (point, corner) of their cells, or NaN outside.

    Where the values lie in the cells, a point takes its cell's value.
    """

    def __init__(self, cells: Topology, coords: np.ndarray) -> None:
        self._is_in_cells = cells.points is not None
        points = coords if cells.points is None else cells.points
        # Lines or faces on the boundary would be found in place of the cells that they bound.
        kinds = [kind for kind in np.unique(cells.types) if _dimension(kind) == cells.dimension()]
        self._numbers = np.flatnonzero(np.isin(cells.types, kinds))
        # VTK's tolerances suit cells of about unit size.
        self._origin = points.min(0)
        self._unit = np.ptp(points, axis=0).max() / len(self._numbers) ** (1 / cells.dimension())
        self._locator = vtk_object("CommonDataModel", "StaticCellLocator")
        self._locator.SetDataSet(_grid(cells.take(self._numbers), self._scaled(points)))
        self._locator.BuildLocator()
        self._lock = threading.Lock()

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with self._lock:
            found = [self._in_cell(point) for point in self._scaled(points).tolist()]
        nodes = np.zeros((len(found), max(len(own) for own, _ in found)), np.int64)
        weights = np.zeros(nodes.shape)
        for row, (own, shares) in enumerate(found):
            nodes[row, : len(own)] = own
            weights[row, : len(own)] = shares
        return nodes, weights

    def _in_cell(self, point: list[float]) -> tuple[list[int], list[float]]:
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


def _dimension(kind: int) -> int:
    return Topology.of_table(np.zeros((1, 1)), kind).dimension()


def _grid(cells: Topology, points: np.ndarray) -> Any:
    from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray

    grid = vtk_object("CommonDataModel", "UnstructuredGrid")
    own_points = vtk_object("CommonCore", "Points")
    own_points.SetData(numpy_to_vtk(points, deep=True))
    grid.SetPoints(own_points)
    if POLYHEDRON not in cells.types:
        array = vtk_object("CommonDataModel", "CellArray")
        array.SetData(*(numpy_to_vtkIdTypeArray(x.astype(np.int64), deep=True) for x in (cells.offsets, cells.nodes)))
        grid.SetCells(numpy_to_vtk(cells.types.astype(np.uint8), deep=True), array)
        return grid
    grid.Allocate(len(cells))
    for kind, nodes in zip(cells.types.tolist(), np.split(cells.nodes, cells.offsets[1:-1]), strict=True):
        count = len(nodes)
        if kind == POLYHEDRON:  # VTK has each face's size before it, in place of the mark after it.
            ends = np.flatnonzero(nodes == END_OF_FACE)
            count = len(ends)
            nodes = np.roll(nodes, 1)
            nodes[np.r_[0, ends[:-1] + 1]] = np.diff(ends, prepend=-1) - 1
        grid.InsertNextCell(kind, count, nodes.tolist())
    return grid
