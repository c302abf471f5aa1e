"""VTK's own files: the XML ones, the legacy ones, and VTKHDF."""

import logging
import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import h5py
import numpy as np

from hpc_ldm.data.hdf5 import open_hdf5
from hpc_ldm.data.vtk import vtk_object
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.importing.blocks import Block, Cache, Step
from hpc_ldm.importing.readers.base import SeriesReader, UserFile
from hpc_ldm.importing.readers.vtk_blocks import blocks_of, checked_by_vtk, times_of

log = logging.getLogger(__name__)

_SINGLE = (".vtu", ".vtp", ".vti", ".vtr", ".vts")
_COMPOSITE = (*(f".p{suffix[1:]}" for suffix in _SINGLE), ".vtm", ".vtmb", ".vtpd", ".vtpc")
_TYPES = {
    **{f"{p}{kind}": f"{p}{kind}" for p in ("", "P") for kind in ("UnstructuredGrid", "PolyData", "ImageData")},
    **{f"{p}{kind}": f"{p}{kind}" for p in ("", "P") for kind in ("RectilinearGrid", "StructuredGrid")},
    "vtkMultiBlockDataSet": "MultiBlockData",
    "vtkPartitionedDataSet": "PartitionedDataSet",
    "vtkPartitionedDataSetCollection": "PartitionedDataSetCollection",
}
_TIME = rb"TimeValue|TIME|Time|time"
_HEAD_BYTES = 2**16


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)


def _xml_reader(path: Path) -> Any:
    found = re.search(rb"<VTKFile\s[^>]*?\btype\s*=\s*['\"](\w+)", _head(path))
    if not found:
        raise HpcLdmError(
            f"{path} cannot be read: it does not begin as a {path.suffix} file does. Copy or write it again."
        )
    if (kind := _TYPES.get(found[1].decode())) is None:
        raise HpcLdmError(f"{path} holds a {found[1].decode()}. Convert it to an unstructured grid in ParaView.")
    reader = vtk_object("IOXML", f"XML{kind}Reader")
    reader.SetFileName(str(path))
    return reader


def _read_xml(path: Path, step: int | None, cache: Cache) -> list[Block]:
    pieces = _pieces(path)
    for piece in pieces:
        if not piece.is_file():
            raise HpcLdmError(f"{path} lists {piece}, which is missing. Restore it.")
    if path.suffix.lower() in (".pvtu", ".pvtp") and pieces and not any(map(_pieces, pieces)):
        # The pieces themselves say what they hold. FEniCS's list of their arrays is wrong, and others omit the ghosts.
        ElementTree.parse(path)
        return [replace(block, group=str(path)) for piece in pieces for block in _read_xml(piece, step, cache)]
    with checked_by_vtk(path):
        reader = _xml_reader(path)
        if step is not None:
            reader.SetTimeStep(step)
        reader.Update()
    is_in_pieces = hasattr(reader, "GetNumberOfPieces") and reader.GetNumberOfPieces() > 1
    return blocks_of(reader.GetOutputDataObject(0), str(path), is_in_pieces)


def _pieces(path: Path) -> list[Path]:
    if path.suffix.lower() not in _COMPOSITE:
        return []
    from lxml import etree

    root = etree.fromstring(path.read_bytes(), etree.XMLParser(recover=True, resolve_entities=False))
    return [path.parent / name for name in (() if root is None else root.xpath("//@Source | //@file")) if name]


def _xml_time(path: Path) -> float | None:
    """Finds the time in the field data, without reading the mesh."""
    text = path.read_bytes() if path.suffix.lower() in _COMPOSITE else _head(path)
    if path.suffix.lower() in _SINGLE and b"<FieldData" not in text and b"<AppendedData" not in text:
        with path.open("rb") as file:  # Some writers put the field data last.
            file.seek(max(0, path.stat().st_size - _HEAD_BYTES))
            text = file.read()
    section = re.search(rb"(?s)<FieldData.*?</FieldData>", text)
    for name in _TIME.split(b"|") if section else ():
        assert section is not None
        if array := re.search(rb"<DataArray([^>]*\bName=['\"]%s['\"][^>]*)>([^<]*)" % name, section[0]):
            if re.search(rb"format=['\"]ascii", array[1]):
                return float(array[2]) if len(array[2].split()) == 1 else None
            return _encoded_time(path, name.decode(), text, section[0])
    pieces = [piece for piece in _pieces(path) if piece.is_file()]
    return _xml_time(pieces[0]) if pieces else None


def _encoded_time(path: Path, name: str, head: bytes, section: bytes) -> float | None:
    """VTK would parse all of a file with inline data, so it gets the field data alone."""
    start = re.search(rb"<VTKFile\s[^>]*>", head)
    with checked_by_vtk(path):
        if start and b"appended" not in section:
            reader = vtk_object("IOXML", "XMLPolyDataReader")
            reader.ReadFromInputStringOn()
            tag = re.sub(rb"\btype\s*=\s*['\"]\w+['\"]", b'type="PolyData"', start[0])
            reader.SetInputString(tag + b"<PolyData>" + section + b'<Piece NumberOfPoints="0"/></PolyData></VTKFile>')
        else:
            reader = _xml_reader(path)
        reader.SetActiveTimeDataArrayName(name)
        reader.UpdateInformation()
    return next(iter(times_of(reader)), None)


def _xml_steps(path: Path) -> list[Step]:
    if listed := re.search(rb"\bTimeValues\s*=\s*['\"]([^'\"]+)", _head(path)):
        times = enumerate(map(float, listed[1].split()))
        return [Step(f"{path} at time {time:g}", time, partial(_read_xml, path, step)) for step, time in times]
    return [Step(str(path), _xml_time(path), partial(_read_xml, path, None), path)]


def _read_legacy(path: Path, _: Cache) -> list[Block]:
    reader = vtk_object("IOLegacy", "GenericDataObjectReader")
    for kind in ("Scalars", "Vectors", "Normals", "Tensors", "ColorScalars", "TCoords", "Fields"):
        getattr(reader, f"SetReadAll{kind}")(True)  # It would keep only the first of each kind.
    with checked_by_vtk(path):
        reader.SetFileName(str(path))
        reader.Update()
    return blocks_of(reader.GetOutputDataObject(0), str(path))


def _legacy_steps(path: Path) -> list[Step]:
    with path.open("rb") as file:
        is_text = b"ASCII" in [file.readline(300).strip().upper() for _ in range(3)]
        file.seek(max(0, path.stat().st_size - 1))
        if is_text and file.read() in b"0123456789.":
            log.warning("%s ends without a line break. If it was cut off, its last number is wrong.", path)
    return [Step(str(path), _legacy_time(path), partial(_read_legacy, path), path)]


def _legacy_time(path: Path) -> float | None:
    head = re.split(rb"\n(?:POINT|CELL)_DATA", _head(path))[0]
    if not (found := re.search(rb"\n(?:%s) +1 +1 +(double|float) *\r?\n" % _TIME, head)):
        return None
    if head.split(b"\n", 3)[2].strip().upper() == b"ASCII":
        return float(head[found.end() :].split(None, 1)[0])
    return float(np.frombuffer(head, ">f8" if found[1] == b"double" else ">f4", 1, found.end())[0])


def _hdf_reader(path: Path) -> Any:
    reader = vtk_object("IOHDF", "HDFReader")
    with checked_by_vtk(path):
        reader.SetFileName(str(path))
        reader.UpdateInformation()
    return reader


def _read_hdf(path: Path, step: int, is_in_pieces: bool, cache: Cache) -> list[Block]:
    reader = cache.value(path, partial(_hdf_reader, path))
    with checked_by_vtk(path):
        reader.SetStep(step)
        reader.Update()
    return blocks_of(reader.GetOutputDataObject(0), str(path), is_in_pieces)


def _hdf_steps(path: Path) -> list[Step]:
    with open_hdf5(path) as file:
        root = file["VTKHDF"]
        is_in_pieces = "Steps/NumberOfParts" in root and bool((root["Steps/NumberOfParts"][()] > 1).any())
        own = [root[key][()] for name in _TIME.decode().split("|") if (key := f"FieldData/{name}") in root]
    if times := times_of(_hdf_reader(path)):
        read = [partial(_read_hdf, path, step, is_in_pieces) for step in range(len(times))]
        return [Step(f"{path} at time {time:g}", time, one) for time, one in zip(times, read, strict=True)]
    time = float(own[0].item()) if own and own[0].size == 1 else None
    return [Step(str(path), time, partial(_read_hdf, path, 0, False), path)]


def _is_vtkhdf(file: UserFile) -> bool:
    if file.suffix not in (".vtkhdf", ".hdf", ".h5", ".hdf5") or not h5py.is_hdf5(file.path):
        return False
    if file.suffix in (".h5", ".hdf5") and (file.ref.key or "").lstrip("/").startswith("VTKHDF/"):
        return False
    with open_hdf5(file.path) as opened:
        return "VTKHDF" in opened


VTK_XML = SeriesReader(
    name="VTK XML",
    notes="`.vtu`, `.vtp`, `.vti`, `.vtr`, `.vts`, their parallel forms such as `.pvtu`, `.vtm`, `.vtpd` and `.vtpc`.",
    recognises=lambda file: file.suffix in _SINGLE + _COMPOSITE,
    read=lambda ref: _xml_steps(ref.path),
    listed=_pieces,
)
VTK_LEGACY = SeriesReader(
    name="legacy VTK",
    notes="`.vtk`, as text or binary.",
    recognises=lambda file: file.suffix == ".vtk",
    read=lambda ref: _legacy_steps(ref.path),
)
VTKHDF = SeriesReader(
    name="VTKHDF",
    notes="One step, or a series.",
    recognises=_is_vtkhdf,
    read=lambda ref: _hdf_steps(ref.path),
)


def read_listed(path: Path, cache: Cache) -> list[Block]:
    """Reads a file that a series lists. The series gives the time."""
    if h5py.is_hdf5(path):
        return _read_hdf(path, 0, False, cache)
    return _read_legacy(path, cache) if path.suffix.lower() == ".vtk" else _read_xml(path, None, cache)
