"""Predictions as XDMF. meshio's writer puts its HDF5 file in the working directory, and not atomically."""

from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import h5py
import numpy as np

from hpc_ldm.data.geometry import spanning
from hpc_ldm.data.hdf5 import new_hdf5
from hpc_ldm.files import write_atomically
from hpc_ldm.predicting.outputs import Predictions
from hpc_ldm.predicting.series_files import NOT_XML, OUT_ATTRIBUTE, series_paths, values_path

_SHAPES = {2: "Polyline", 3: "Triangle", 4: "Quadrilateral", 8: "Hexahedron"}
# A grid cell's corners, in the order of those shapes.
_CORNERS = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]])


def write_xdmf(out: Path, predictions: Predictions) -> None:
    """A series for each row of a table, numbered. Each has its values beside it, in a file whose name adds .h5."""
    mesh = _mesh(predictions)
    paths = series_paths(out, len(predictions.mu) if predictions.mu.ndim == 2 else None)
    for path, mu, u in zip(paths, np.atleast_2d(predictions.mu), predictions.trajectories, strict=True):
        _write_series(path, out, predictions, mesh, mu, u)


def _xml_name(name: str) -> str:
    """Spells out the characters that XML cannot hold, even as references."""
    return NOT_XML.sub(lambda found: f"U+{ord(found[0]):04X}", name)


def _mesh(predictions: Predictions) -> tuple[np.ndarray, np.ndarray, str]:
    """Points in space, cells, and their shape."""
    points = predictions.mesh.coords
    cells = predictions.mesh.cells
    space = predictions.spec.space
    if points is None:
        extent = predictions.spec.settings.extent or [[0.0, 1.0]] * len(space)
        lines = [np.linspace(first, last, side) for (first, last), side in zip(extent, space, strict=True)]
        points = np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(-1, len(space))
        corners = np.indices([side - 1 for side in space]).reshape(len(space), -1, 1) + _CORNERS.T[: len(space), None]
        cells = np.ravel_multi_index(tuple(corners[..., : 2 ** len(space)]), space)
    if cells is None or not len(cells) or cells.shape[1] not in _SHAPES:
        cells = np.arange(len(points))[:, None]
        shape = "Polyvertex"
    else:
        shape = "Tetrahedron" if cells.shape[1] == 4 and spanning(points).shape[1] == 3 else _SHAPES[cells.shape[1]]
    return np.pad(points, [(0, 0), (0, 3 - points.shape[1])]), cells, shape


def _write_series(
    path: Path,
    out: Path,
    predictions: Predictions,
    mesh: tuple[np.ndarray, np.ndarray, str],
    mu: np.ndarray,
    u: np.ndarray,
) -> None:
    points, cells, shape = mesh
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
        file["points"] = points
        file["cells"] = cells
        for step, (time, snapshot) in enumerate(zip(predictions.t.tolist(), u, strict=True)):
            grid = SubElement(series, "Grid", Name="surrogate", GridType="Uniform")
            SubElement(grid, "Time", Value=repr(time))
            counts = {"NumberOfElements": str(len(cells)), "NodesPerElement": str(cells.shape[1])}
            refer(SubElement(grid, "Topology", counts, TopologyType=shape), file["cells"])
            refer(SubElement(grid, "Geometry", GeometryType="XYZ"), file["points"])
            for index, field in enumerate(spec.fields):
                attribute = SubElement(
                    grid, "Attribute", Name=_xml_name(field.name), AttributeType="Scalar", Center="Node"
                )
                refer(attribute, file.create_dataset(f"{step}/{index}", data=snapshot[..., index].ravel()))
            check()
    indent(root)
    write_atomically(path, tostring(root, "utf-8", xml_declaration=True))
