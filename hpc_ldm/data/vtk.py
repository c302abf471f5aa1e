"""What the users of VTK's readers share. VTK is slow to import, so that happens only when it is needed."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import numpy as np

from hpc_ldm.data.geometry import in_space
from hpc_ldm.data.topology import END_OF_FACE, POLYHEDRON, Topology, offsets_of, ranges

_POINT_SET = 2


def vtk_object(module: str, name: str) -> Any:
    """Makes an object such as `vtk_object("IOXML", "XMLImageDataReader")`."""
    return getattr(import_module(f"vtkmodules.vtk{module}"), f"vtk{name}")()


def as_numpy(array: Any) -> np.ndarray:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    return vtk_to_numpy(array)


def vtk_array(values: np.ndarray) -> Any:
    from vtkmodules.util.numpy_support import numpy_to_vtk

    return numpy_to_vtk(values, deep=True)


def unstructured_grid(cells: Topology, points: np.ndarray) -> Any:
    """Makes VTK's mesh of these cells. A polyhedron keeps only its nodes, as VTK's locator gets its faces wrong."""
    from vtkmodules.util.numpy_support import numpy_to_vtkIdTypeArray

    grid = vtk_object("CommonDataModel", "UnstructuredGrid")
    own_points = vtk_object("CommonCore", "Points")
    own_points.SetData(vtk_array(in_space(points)))
    grid.SetPoints(own_points)
    nodes = np.where(cells.nodes == END_OF_FACE, np.roll(cells.nodes, 1), cells.nodes)
    array = vtk_object("CommonDataModel", "CellArray")
    array.SetData(*(numpy_to_vtkIdTypeArray(x.astype(np.int64), deep=True) for x in (cells.offsets, nodes)))
    grid.SetCells(vtk_array(np.where(cells.types == POLYHEDRON, _POINT_SET, cells.types).astype(np.uint8)), array)
    return grid


@contextmanager
def vtk_complaints() -> Iterator[Callable[[], list[tuple[bool, str]]]]:
    """Yields a function that lists what VTK has logged, each with whether it is an error.

    VTK tells of a file that it cannot read only in its log, and returns what it could read.
    """
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow

    window = vtkOutputWindow.GetInstance()
    messages = vtkStringOutputWindow()

    def complaints() -> list[tuple[bool, str]]:
        found = re.findall(r"(ERROR|Warning): In [^\n]*\n(?:\w+ \(\w+\): )?([^\n]*)", _text(messages.GetOutput()))
        return [(level == "ERROR", text.strip()[:200]) for level, text in found]

    vtkOutputWindow.SetInstance(messages)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    try:
        yield complaints
    finally:
        vtkOutputWindow.SetInstance(window)


def _text(value: str | bytes) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def topology_of(grid: Any) -> Topology:
    """Reads the cells of an unstructured grid."""
    if not grid.GetNumberOfCells():
        return Topology.of_table(np.empty((0, 1)), 0)
    types = as_numpy(grid.GetCellTypes()).astype(np.uint8)
    offsets, nodes = _lists(grid.GetCells())
    is_polyhedron = types == POLYHEDRON
    if not is_polyhedron.any():
        return Topology(types, offsets, nodes)
    face_offsets, face_nodes = _lists(grid.GetPolyhedronFaces())
    cell_offsets, faces = _lists(grid.GetPolyhedronFaceLocations())
    closed = np.insert(face_nodes, face_offsets[1:], END_OF_FACE)
    sizes = np.diff(face_offsets)[faces] + 1
    streams = closed[ranges(face_offsets[faces] + faces, sizes)]
    stream_offsets = offsets_of(sizes)[cell_offsets]
    starts = np.where(is_polyhedron, len(nodes) + stream_offsets[:-1], offsets[:-1])
    sizes = np.where(is_polyhedron, np.diff(stream_offsets), np.diff(offsets))
    return Topology(types, offsets_of(sizes), np.concatenate([nodes, streams])[ranges(starts, sizes)])


def _lists(cells: Any) -> tuple[np.ndarray, np.ndarray]:
    offsets = as_numpy(cells.GetOffsetsArray()).astype(np.int64, copy=False)
    return offsets, as_numpy(cells.GetConnectivityArray()).astype(np.int64, copy=False)[: offsets[-1]]
