"""Runs one of VTK's readers, and takes its output to blocks."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from hpc_ldm.data.topology import Topology
from hpc_ldm.data.vtk import as_numpy, topology_of, vtk_complaints, vtk_object
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.importing.blocks import Block, Mesh, Values

log = logging.getLogger(__name__)

# These are the bits of vtkGhostType.
_DUPLICATE = 1
_HIDDEN_POINT = 2
_REFINED_OR_HIDDEN_CELL = 8 | 32


@contextmanager
def checked_by_vtk(name: object, is_strict: bool = True) -> Iterator[None]:
    """Refuses the file if VTK logs an error, or, where it `is_strict`, a warning."""
    with vtk_complaints() as complaints:
        yield
    for is_error, text in complaints():
        if is_error or is_strict:
            raise HpcLdmError(
                f"{name} cannot be read (VTK: {text}). If ParaView cannot open it either, copy or write it again. "
                "If it can, save the data from there as .vtu."
            )
        log.debug("%s: %s", name, text)


def times_of(reader: Any) -> list[float]:
    """Lists the times that a reader has found in `UpdateInformation`."""
    from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline

    return list(reader.GetOutputInformation(0).Get(vtkStreamingDemandDrivenPipeline.TIME_STEPS()) or ())


def leaves_of(data: Any, name: str) -> Iterator[tuple[str, Any]]:
    """Yields the datasets in a tree of blocks or partitions, with their names."""
    if data is not None and not data.IsA("vtkCompositeDataSet"):
        yield name, data
    elif data is not None:
        walk = data.NewIterator()
        while not walk.IsDoneWithTraversal():
            own = walk.GetCurrentMetaData().Get(data.NAME()) if walk.HasCurrentMetaData() else None
            yield own or name, walk.GetCurrentDataObject()
            walk.GoToNextItem()


def blocks_of(data: Any, name: str, is_in_pieces: bool = False) -> list[Block]:
    if data is not None and data.IsA("vtkUniformGridAMR"):
        raise HpcLdmError(f"{name} holds an adaptive mesh of several levels. Resample it to one grid in ParaView.")
    blocks = []
    for own, leaf in leaves_of(data, name):
        if not leaf.IsA("vtkDataSet"):
            raise HpcLdmError(f"{name} holds a {leaf.GetClassName()}. Convert it to an unstructured grid in ParaView.")
        if leaf.GetNumberOfPoints():
            # A reader may fill the same object again for the next time.
            copy = leaf.NewInstance()
            copy.ShallowCopy(leaf)
            blocks.append(
                Block(own, _mesh(copy, is_in_pieces), arrays_of(copy.GetPointData()), arrays_of(copy.GetCellData()))
            )
    return blocks


def arrays_of(data: Any) -> dict[str, Values]:
    """Takes the arrays of numbers, and leaves those of text."""
    arrays = [array for index in range(data.GetNumberOfArrays()) if (array := data.GetArray(index)) is not None]
    return {_name(array, index): partial(_values, array) for index, array in enumerate(arrays)}


def _name(array: Any, index: int) -> str:
    name = array.GetName() or f"array{index}"
    return name.decode("latin-1") if isinstance(name, bytes) else name


def _values(array: Any) -> np.ndarray:
    if array.IsA("vtkBitArray"):
        bits = [array.GetValue(index) for index in range(array.GetNumberOfValues())]
        return np.array(bits, np.uint8).reshape(array.GetNumberOfTuples(), -1)
    return as_numpy(array)


def _mesh(data: Any, is_in_pieces: bool) -> Mesh:
    flags = {
        "ghost_nodes": _flagged(data.GetPointData(), _DUPLICATE),
        "ghost_cells": _flagged(data.GetCellData(), _DUPLICATE),
        "blanked_nodes": _flagged(data.GetPointData(), _HIDDEN_POINT),
        "blanked_cells": _flagged(data.GetCellData(), _REFINED_OR_HIDDEN_CELL),
    }
    if not any(data.IsA(kind) for kind in ("vtkImageData", "vtkRectilinearGrid", "vtkStructuredGrid")):
        points = as_numpy(data.GetPoints().GetData())
        return Mesh(points, partial(_cells, data), None, None, **flags, is_in_pieces=is_in_pieces)
    numbers = [np.arange(first, last + 1) for first, last in np.reshape(data.GetExtent(), (3, 2))]
    sides = tuple(map(len, numbers))
    if data.IsA("vtkStructuredGrid"):
        return Mesh(as_numpy(data.GetPoints().GetData()), None, sides, None, **flags, is_in_pieces=False)
    if data.IsA("vtkRectilinearGrid"):
        lines = tuple(map(as_numpy, (data.GetXCoordinates(), data.GetYCoordinates(), data.GetZCoordinates())))
        return Mesh(None, None, sides, lines, **flags, is_in_pieces=False)
    lines = tuple(step * own for step, own in zip(data.GetSpacing(), numbers, strict=True))
    turn = np.reshape(data.GetDirectionMatrix().GetData(), (3, 3))
    if np.array_equal(turn, np.eye(3)):
        lines = tuple(first + line for first, line in zip(data.GetOrigin(), lines, strict=True))
        return Mesh(None, None, sides, lines, **flags, is_in_pieces=False)
    points = Mesh(sides=sides, lines=lines).points @ turn.T + data.GetOrigin()
    return Mesh(points, None, sides, None, **flags, is_in_pieces=False)


def _flagged(data: Any, bits: int) -> np.ndarray | None:
    if (array := data.GetArray("vtkGhostType")) is not None:
        flags = as_numpy(array).astype(np.uint8, copy=False) & bits > 0
    elif bits == _DUPLICATE and (array := data.GetArray("vtkGhostLevels") or data.GetArray("avtGhostZones")):
        flags = as_numpy(array) > 0
    else:
        return None
    return flags if flags.any() else None


def _cells(data: Any) -> Topology:
    if not data.IsA("vtkUnstructuredGrid"):
        converter = vtk_object("FiltersCore", "AppendFilter")
        converter.AddInputData(data)
        converter.Update()
        data = converter.GetOutput()
    return topology_of(data)
