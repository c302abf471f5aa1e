"""Predictions as XDMF. meshio's writer puts its HDF5 file in the working directory, and not atomically."""

import logging
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import h5py
import numpy as np

from hpc_ldm.data.geometry import grid_points
from hpc_ldm.data.hdf5 import new_hdf5
from hpc_ldm.data.topology import VERTEX, Topology
from hpc_ldm.data.xdmf_cells import XDMF_TYPES, as_mixed, in_xdmf_types
from hpc_ldm.files import write_atomically
from hpc_ldm.predicting.outputs import ESTIMATES, Predictions
from hpc_ldm.predicting.series_files import NOT_XML, OUT_ATTRIBUTE, series_paths, values_path

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Mesh:
    """A mesh as XDMF takes it: points in space, cells with their element's attributes, and where the values lie."""

    points: np.ndarray
    cells: np.ndarray
    attributes: dict[str, str]
    centre: str


def write_xdmf(out: Path, predictions: Predictions) -> None:
    """A series for each row of a table, numbered. Each has its values beside it, in a file whose name adds .h5."""
    mesh = _mesh(predictions)
    paths = series_paths(out, len(predictions.mu) if predictions.mu.ndim == 2 else None)
    estimates = predictions.estimates.rows if predictions.estimates else [None] * len(paths)
    for path, mu, u, errors in zip(
        paths, np.atleast_2d(predictions.mu), predictions.trajectories, estimates, strict=True
    ):
        _write_series(path, out, predictions, mesh, mu, u, errors)


def _xml_name(name: str) -> str:
    """Spells out the characters that XML cannot hold, even as references."""
    return NOT_XML.sub(lambda found: f"U+{ord(found[0]):04X}", name)


def _mesh(predictions: Predictions) -> _Mesh:
    points = predictions.mesh.coords
    topology = predictions.mesh.typed_cells()
    space = predictions.spec.space
    if points is None:
        points = grid_points(predictions.spec.settings.extent or [(0.0, 1.0)] * len(space), space)
        topology = Topology.of_grid(space)
    topology = topology or Topology.of_table(np.arange(len(points))[:, None], VERTEX)
    points = points if topology.points is None else topology.points
    topology, reduced = in_xdmf_types(topology)
    if reduced:
        log.warning("XDMF lacks the type of %d cells, so only their corners join them. Every node is written.", reduced)
    attributes = {"TopologyType": "Mixed", "NumberOfElements": str(len(topology))}
    if (cells := topology.table()) is None:
        cells = as_mixed(topology)
    else:
        attributes |= {"TopologyType": XDMF_TYPES[topology.types[0]][0], "NodesPerElement": str(cells.shape[1])}
    centre = "Cell" if predictions.mesh.is_in_cells else "Node"
    return _Mesh(np.pad(points, [(0, 0), (0, 3 - points.shape[1])]), cells, attributes, centre)


def _write_series(
    path: Path,
    out: Path,
    predictions: Predictions,
    mesh: _Mesh,
    mu: np.ndarray,
    u: np.ndarray,
    errors: np.ndarray | None,
) -> None:
    spec = predictions.spec

    def refer(holder: Element, values: h5py.Dataset) -> None:
        kind = "Float" if values.dtype.kind == "f" else "Int"
        sizes = " ".join(map(str, values.shape))
        item = SubElement(holder, "DataItem", Format="HDF", DataType=kind, Dimensions=sizes)
        item.set("Precision", str(values.dtype.itemsize))
        item.text = f"{values_path(path).name}:{values.name}"

    root = Element("Xdmf", Version="3.0")
    domain = SubElement(root, "Domain")
    series = SubElement(domain, "Grid", GridType="Collection", CollectionType="Temporal")
    for parameter, value in zip(spec.parameters, mu.tolist(), strict=True):
        SubElement(domain, "Information", Name=_xml_name(parameter.name), Value=repr(value))
    with new_hdf5(values_path(path)) as (file, check):
        file.attrs[OUT_ATTRIBUTE] = ascii(out.name)
        file["points"] = mesh.points
        file["cells"] = mesh.cells
        if errors is not None:  # The series does not list it, since readers would take it for a field.
            file[ESTIMATES] = errors
        for step, (time, snapshot) in enumerate(zip(predictions.t.tolist(), u, strict=True)):
            grid = SubElement(series, "Grid", Name="surrogate", GridType="Uniform")
            SubElement(grid, "Time", Value=repr(time))
            refer(SubElement(grid, "Topology", mesh.attributes), file["cells"])
            refer(SubElement(grid, "Geometry", GeometryType="XYZ"), file["points"])
            for index, field in enumerate(spec.fields):
                attribute = SubElement(
                    grid, "Attribute", Name=_xml_name(field.name), AttributeType="Scalar", Center=mesh.centre
                )
                refer(attribute, file.create_dataset(f"{step}/{index}", data=snapshot[..., index].ravel()))
            check()
    indent(root)
    write_atomically(path, tostring(root, "utf-8", xml_declaration=True))
