"""Reads the points (node, dimension) and the cells (cell, corner) of a Gmsh or VTK file, in the file's order."""

import io
import re
import tempfile
from contextlib import redirect_stderr
from pathlib import Path

import numpy as np

from hpc_ldm.data.vtk import as_numpy, topology_of, vtk_complaints, vtk_object
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.files import accessing

MESH_SUFFIXES = (".msh", ".vtu", ".vtk")
_VTK_SIMPLICES = {3, 5, 10, 68, 69, 71}  # These are the line, the triangle and the tetrahedron, plain and Lagrange's.
_SAVE_AGAIN = "Save it again with `gmsh FILE -save -format msh41 -setnumber Mesh.SaveParametric 0 -o NEW.msh`."


def read_mesh(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Only the cells of the highest dimension count. The others mark boundaries and points."""
    if path.suffix.lower() not in MESH_SUFFIXES:
        raise HpcLdmError(f"{path} is no {', '.join(MESH_SUFFIXES)} file. Convert it, or give (points, cells).")
    return _read_gmsh(path) if path.suffix.lower() == ".msh" else _read_vtk(path)


def _read_gmsh(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Hands meshio only the nodes and the elements, since it fails on partitions and on entities outside a group."""
    import meshio  # It is slow to import.

    with accessing(path):
        content = path.read_bytes()
    if not re.search(rb"\$MeshFormat\s+(2|4\.1)", content[:100_000]):
        raise HpcLdmError(f"{path} is not in Gmsh's format 2 or 4.1. {_SAVE_AGAIN}")
    with tempfile.TemporaryDirectory() as folder, redirect_stderr(io.StringIO()):
        bare = Path(folder, "bare.msh")
        bare.write_bytes(b"".join(_section(content, name, path) for name in ("MeshFormat", "Nodes", "Elements")))
        try:
            mesh = meshio.gmsh.read(bare)
        except Exception as error:  # meshio raises whatever it runs into.
            raise HpcLdmError(
                f"Cannot read the mesh in {path} ({str(error) or 'its lines are malformed'}). {_SAVE_AGAIN}"
            ) from error
    dimension = max((block.dim for block in mesh.cells), default=0)
    blocks = [block for block in mesh.cells if block.dim == dimension]
    _check_types(path, dimension, {block.type for block in blocks} - {"line", "triangle", "tetra"})
    return mesh.points, np.concatenate([block.data for block in blocks])


def _section(content: bytes, name: str, path: Path) -> bytes:
    start = content.find(f"${name}".encode())
    end = content.find(f"$End{name}".encode())
    if not 0 <= start < end:
        raise HpcLdmError(f"{path} has no whole ${name} section. It may be cut short, or parametric. {_SAVE_AGAIN}")
    return content[start:end] + f"$End{name}\n".encode()


def _read_vtk(path: Path) -> tuple[np.ndarray, np.ndarray]:
    from vtkmodules.vtkCommonDataModel import vtkCellTypeUtilities

    with accessing(path):
        path.open("rb").close()
    is_xml = path.suffix.lower() == ".vtu"
    reader = vtk_object(*(("IOXML", "XMLUnstructuredGridReader") if is_xml else ("IOLegacy", "UnstructuredGridReader")))
    with vtk_complaints() as complaints:
        reader.SetFileName(str(path))
        reader.Update()
    grid = reader.GetOutput()
    if complaints() or not grid.GetNumberOfCells():
        cause = complaints()[0][1] if complaints() else "it has no cells"
        raise HpcLdmError(f"Cannot read the mesh in {path} ({cause}). Save it again, as an unstructured grid.")
    topology = topology_of(grid)
    types = topology.types
    dimensions = {int(kind): vtkCellTypeUtilities.GetDimension(int(kind)) for kind in np.unique(types)}
    dimension = max(dimensions.values())
    counts = np.isin(types, [kind for kind, own in dimensions.items() if own == dimension])
    is_other = counts & (~np.isin(types, list(_VTK_SIMPLICES)) | (topology.sizes != dimension + 1))
    _check_types(path, dimension, {vtkCellTypeUtilities.GetTypeAsString(int(kind)) for kind in set(types[is_other])})
    cells = topology.nodes[topology.offsets[:-1][counts, None] + np.arange(dimension + 1)]
    return as_numpy(grid.GetPoints().GetData()).astype(np.float64), cells


def _check_types(path: Path, dimension: int, others: set[str]) -> None:
    if not dimension:
        raise HpcLdmError(f"{path} has no cells. Mesh it, as with `gmsh -2` or `gmsh -3`, and save it again.")
    if others:
        raise HpcLdmError(
            f"{path} has cells of the type {', '.join(sorted(others))}. A Problem takes only triangles or tetrahedra "
            "of the first order. Mesh it so, or wrap a solver of your own in a function."
        )
