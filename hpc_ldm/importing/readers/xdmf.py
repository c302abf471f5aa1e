"""XDMF series. meshio's reader takes one collection of a file, and FEniCS writes one for each field."""

import math
from functools import partial
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from hpc_ldm.data.trajectory import check_times
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.importing.arrays import all_stored
from hpc_ldm.importing.file_refs import FileRef, reading
from hpc_ldm.importing.hdf5_storage import stored_values
from hpc_ldm.importing.lazy_trajectories import LazyTrajectories, check_size
from hpc_ldm.importing.readers.base import TrajectoryReader
from hpc_ldm.importing.series import Frame, series_of


def _read(ref: FileRef) -> LazyTrajectories:
    path = ref.path
    steps: dict[float, list[Element]] = {}
    root = ElementTree.parse(path).getroot()
    for collection in root.iterfind(".//Grid[@CollectionType='Temporal']"):
        grids = collection.findall("Grid")
        t = _times(path, collection, grids)
        check_times(t, f"The time in {path}")
        for time, grid in zip(t.tolist(), grids, strict=True):
            steps.setdefault(time, []).append(grid)
    frames = [partial(_frame, path, root, time, steps[time]) for time in sorted(steps)]
    return series_of(ref, "an XDMF series", frames, np.array(sorted(steps)))


def _times(path: Path, collection: Element, grids: list[Element]) -> np.ndarray:
    if (listed := collection.find("Time[@TimeType='List']")) is not None:
        return _values(path, listed).ravel()
    return np.array([float(time.attrib["Value"]) for grid in grids for time in grid.findall("Time")])


def _frame(path: Path, root: Element, time: float, grids: list[Element]) -> Frame:
    def own_or_shared(tag: str) -> Element:
        return next(element for holder in (grids[0], root) for element in holder.iter(tag) if len(element))

    origin = f"{path} at time {time:g}"
    with reading(origin):
        if not all(root.findall(f".//{tag}/DataItem") for tag in ("Geometry", "Topology")):
            raise HpcLdmError(f"{path} has no list of points and cells. Import its HDF5 arrays, with --axes.")
        geometry = own_or_shared("Geometry")
        topology = own_or_shared("Topology")
        kind = geometry.get("GeometryType") or geometry.get("Type") or "XYZ"
        if kind not in ("XY", "XYZ"):
            raise HpcLdmError(f"{path} has the geometry {kind}, not XY or XYZ. Import its HDF5 arrays, with --axes.")
        cells = _values(path, topology)
        fields = dict[str, dict[str, np.ndarray]](Node={}, Cell={})
        for attribute in (attribute for grid in grids for attribute in grid.findall("Attribute")):
            fields.get(attribute.get("Center", "Node"), {})[attribute.attrib["Name"]] = _values(path, attribute)
        blocks = [cells.astype(np.int64)] if cells.ndim == 2 else []  # Mixed shapes are one long list.
        return Frame(origin, _values(path, geometry).reshape(-1, len(kind)), blocks, fields["Node"], fields["Cell"])


def _values(path: Path, holder: Element) -> np.ndarray:
    item = holder.findall("DataItem")[0]
    shape = [int(size) for size in item.attrib["Dimensions"].split()]
    form = item.get("Format", "XML")
    text = (item.text or "").strip()
    check_size(path, 1, math.prod(shape), 1, 1)
    if form == "XML":
        return np.array(text.split(), float).reshape(shape)
    if form != "HDF":
        raise HpcLdmError(f"{path} has values in the format {form}. Save them as HDF or XML.")
    name, _, key = text.rpartition(":")
    with reading(f"{path.parent / name}:{key}"), stored_values(path.parent / name, key) as stored:
        if math.prod(stored.shape) != math.prod(shape):
            raise HpcLdmError(f"{path} declares {shape} for {text}, which has {stored.shape}. Write it again.")
        values = stored[()].reshape(shape)
    return values if holder.tag == "Attribute" else all_stored(values, text)


XDMF = TrajectoryReader(
    name="XDMF",
    notes="A series, with its values in HDF5 or in the XML.",
    recognises=lambda file: file.suffix in (".xdmf", ".xmf"),
    read=lambda file: _read(file.ref),
)
