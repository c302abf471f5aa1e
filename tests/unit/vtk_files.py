"""Meshes and fields, written by VTK's own writers."""

from pathlib import Path

import numpy as np
from vtkmodules import vtkCommonDataModel as model
from vtkmodules import vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonCore import vtkIdList, vtkPoints
from vtkmodules.vtkIOHDF import vtkHDFWriter
from vtkmodules.vtkIOLegacy import vtkDataSetWriter

POINTS = np.array([[i, j, 0] for j in range(2) for i in range(4)], float)
QUADS = [(9, [i, i + 1, i + 5, i + 4]) for i in range(3)]
X = POINTS[:, 0]


def points_of(points):
    stored = vtkPoints()
    stored.SetData(numpy_to_vtk(np.ascontiguousarray(points), deep=True))
    return stored


def filled(data, nodes=(), cells=(), time=None):
    holders = (data.GetPointData(), data.GetCellData(), data.GetFieldData())
    for holder, arrays in zip(
        holders, (nodes, cells, {} if time is None else {"TimeValue": [float(time)]}), strict=True
    ):
        for name, values in dict(arrays).items():
            array = numpy_to_vtk(np.ascontiguousarray(values), deep=True)
            array.SetName(name)
            holder.AddArray(array)
    return data


def mesh(nodes=(), cells=(), time=None, points=POINTS, shapes=QUADS):
    """Each shape is a type and its nodes, or for a polyhedron its faces."""
    grid = model.vtkUnstructuredGrid()
    grid.SetPoints(points_of(points))
    for kind, own in shapes:
        if kind == 42:
            grid.InsertNextCell(kind, _stream(own))
        else:
            grid.InsertNextCell(kind, len(own), list(map(int, own)))
    return filled(grid, nodes, cells, time)


def _stream(faces):
    stream = vtkIdList()
    for number in (len(faces), *(one for face in faces for one in (len(face), *face))):
        stream.InsertNextId(int(number))
    return stream


def write(path, data, mode="Appended", compressor="ZLib", is_raw=False, is_wide=False, is_big_endian=False):
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".vtk":
        writer = vtkDataSetWriter()
        writer.SetFileType(1 if mode == "Ascii" else 2)
        writer.SetPrecision(17)
    elif path.suffix == ".vtkhdf":
        writer = vtkHDFWriter()
    else:
        writer = vtkIOXML.vtkXMLMultiBlockDataWriter() if path.suffix == ".vtm" else vtkIOXML.vtkXMLDataSetWriter()
        getattr(writer, f"SetDataModeTo{mode}")()
        getattr(writer, f"SetCompressorTypeTo{compressor}")()
        writer.SetEncodeAppendedData(not is_raw)
        writer.SetHeaderType(64 if is_wide else 32)
        writer.SetByteOrder(0 if is_big_endian else 1)
    writer.SetFileName(str(path))
    writer.SetInputData(data)
    assert writer.Write()
    return path


def blocks(**named):
    tree = model.vtkMultiBlockDataSet()
    for index, (name, block) in enumerate(named.items()):
        tree.SetBlock(index, block)
        tree.GetMetaData(index).Set(tree.NAME(), name)
    return tree


def pvd(path, entries):
    """Each entry is a time, a file, and perhaps a part."""
    folder = Path(path).parent
    rows = "".join(
        f'<DataSet timestep="{time}" part="{part[0] if part else 0}" file="{Path(file).relative_to(folder)}"/>'
        for time, file, *part in entries
    )
    Path(path).write_text(f'<VTKFile type="Collection"><Collection>{rows}</Collection></VTKFile>')
    return path


def steps(pattern, levels, times=None, name="p", **geometry):
    """Writes a file for each number or word in `levels`, whose field is x plus the level's value."""
    levels = levels if isinstance(levels, dict) else {level: level for level in levels}
    times = [None] * len(levels) if times is None else times
    files = zip(levels.items(), times, strict=True)
    return [write(pattern.format(key), mesh({name: X + value}, time=time, **geometry)) for (key, value), time in files]


def expected(*runs):
    """Gives the snapshots of `steps`, from each run's levels."""
    return [np.add.outer(list(levels), X)[..., None] for levels in runs]
