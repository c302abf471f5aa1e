"""Users' meshes for a Problem: files that Gmsh and VTK wrote, and arrays."""

import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import ConvexHull, Delaunay
from support import ROOT
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkCommonDataModel import vtkUnstructuredGrid
from vtkmodules.vtkIOLegacy import vtkUnstructuredGridWriter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

import hpc_ldm
from hpc_ldm.fom.elements import Elements
from hpc_ldm.fom.mesh import boundary_facets, box_mesh, checked_mesh
from hpc_ldm.fom.mesh_files import read_mesh

MESHES = ROOT / "tests/meshes"
SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1.0]])
HALVES = np.array([[0, 1, 2], [0, 2, 3]])
ROD = """
import numpy as np
import hpc_ldm

class Own(hpc_ldm.Problem):
    mesh = "mesh.msh"
    parameters = ("k",)
    def initial(self, x):
        return x[:1] + 2 * x[1:2]
    def residual(self, u, t):
        return self.mu[0] * self.elements.weak_diffusion(u)
"""


def mesh_in(path):
    return checked_mesh(*read_mesh(path), str(path))


def triangles(mesh):
    """Describes a mesh without its numbering."""
    return sorted(sorted(corners) for corners in mesh.coords[mesh.cells].round(9).tolist())


def write_vtk(path, points, cells, style=0):
    """`cells` are pairs of VTK's type and the nodes."""
    grid = vtkUnstructuredGrid()
    grid.SetPoints(vtkPoints())
    grid.GetPoints().SetData(numpy_to_vtk(np.pad(points, [(0, 0), (0, 3 - points.shape[1])]), deep=True))
    for kind, nodes in cells:
        grid.InsertNextCell(kind, len(nodes), list(nodes))
    if path.suffix == ".vtu":
        writer = vtkXMLUnstructuredGridWriter()
        writer.SetDataMode(style % 3)
        writer.SetEncodeAppendedData(style % 2)
        writer.SetCompressorType(style // 6)
    else:
        writer = vtkUnstructuredGridWriter()
        writer.SetFileType(1 + style % 2)
        writer.SetFileVersion((42, 51)[style // 2 % 2])
    writer.SetFileName(str(path))
    writer.SetInputData(grid)
    writer.Write()
    return path


@pytest.mark.parametrize("path", sorted(MESHES.glob("hole*")), ids=lambda path: path.name)
def test_each_way_that_gmsh_saves_gives_the_same_mesh(path):
    mesh = mesh_in(path)
    assert triangles(mesh) == triangles(mesh_in(MESHES / "hole.msh"))
    hole = mesh.coords[np.isclose(np.hypot(*(mesh.coords - 0.5).T), 0.2)]
    assert Elements(mesh.coords.T, mesh.cells.T).volume.sum() == pytest.approx(1 - ConvexHull(hole).volume)


@pytest.mark.parametrize("name", ["hole.msh", "hole-2.2.msh", "hole.vtk"])
def test_windows_line_ends_change_nothing(tmp_path, name):
    (tmp_path / name.upper()).write_bytes((MESHES / name).read_bytes().replace(b"\n", b"\r\n"))
    assert triangles(mesh_in(tmp_path / name.upper())) == triangles(mesh_in(MESHES / name))


@given(st.integers(2, 3), st.sampled_from([".vtu", ".vtk"]), st.integers(0, 23), st.booleans(), st.integers(0, 99))
def test_what_vtk_writes_comes_back_in_its_order(tmp_path, dimension, suffix, style, is_lagrange, seed):
    points = np.random.default_rng(seed).integers(0, 2**10, (12, dimension)) / 2**4
    cells = Delaunay(points).simplices
    kind = {2: (5, 69), 3: (10, 71)}[dimension][is_lagrange]
    marks = [(1, [0]), (3, cells[0, :2])]
    path = write_vtk(tmp_path / f"mesh{suffix}", points, marks + [(kind, cell) for cell in cells], style)
    mesh = mesh_in(path)
    np.testing.assert_equal((mesh.coords, mesh.cells), (points, cells))


@given(st.integers(2, 3), st.integers(0, 99))
def test_the_boundary_is_the_convex_hull(dimension, seed):
    points = np.random.default_rng(seed).random((30, dimension))
    found = boundary_facets(Delaunay(points).simplices.T).T
    assert sorted(found.tolist()) == sorted(np.sort(ConvexHull(points).simplices).tolist())


@given(st.integers(0, 5), st.integers(0, 5), st.integers(0, 5))
def test_quadrature_on_tetrahedra_is_exact_to_degree_five(p, q, r):
    powers = np.diff(np.minimum(np.cumsum([0, p, q, r]), 5))
    elements = Elements(*box_mesh([(0, 1), (0, 2), (0, 3)], [2, 3, 2]))
    total = elements.load(lambda x: (x ** powers[:, None, None]).prod(0)).sum()
    assert total == pytest.approx((np.arange(1, 4) ** (powers + 1) / (powers + 1)).prod(), rel=1e-13)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("second-order.msh", "type triangle6. A Problem takes only"),
        ("surface-only.msh", "vary in 3 coordinate.*physical group"),
        ("parametric.msh", "SaveParametric 0"),
    ],
)
def test_a_gmsh_file_that_cannot_be_solved_on_is_named(name, message):
    with pytest.raises(hpc_ldm.HpcLdmError, match=f"{name}.*{message}"):
        mesh_in(MESHES / name)


@pytest.mark.parametrize(("kind", "name"), [(9, "Quad"), (8, "Pixel")])
def test_other_cells_among_the_triangles_are_not_dropped(tmp_path, kind, name):
    path = write_vtk(tmp_path / "mixed.vtu", np.r_[SQUARE, [[2, 0]]], [(5, [1, 4, 2]), (kind, range(4))])
    with pytest.raises(hpc_ldm.HpcLdmError, match=f"cells of the type {name}"):
        mesh_in(path)


@pytest.mark.parametrize("name", ["hole.msh", "hole-2.2-binary.msh", "hole.vtk", "mesh.vtu"])
@pytest.mark.parametrize("share", [0, 0.3, 0.6, 0.8, 0.95])
def test_a_file_that_is_cut_short_is_refused_or_whole(tmp_path, capfd, name, share):
    mesh = mesh_in(MESHES / "hole.msh")
    whole = MESHES / name
    if name == "mesh.vtu":
        whole = write_vtk(tmp_path / "whole.vtu", mesh.coords, [(5, cell) for cell in mesh.cells], style=2)
    content = whole.read_bytes()
    (tmp_path / name).write_bytes(content[: int(share * len(content))])
    try:
        found = triangles(mesh_in(tmp_path / name))
    except hpc_ldm.HpcLdmError as error:
        found = str(error)
    assert found == triangles(mesh) or name in found
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        (SQUARE, HALVES + 1, r"cells\[1, 2\] is 4, but the nodes count from 0 to 3"),
        (SQUARE.T, HALVES.T, r"shape \(2, 4\). It must be \(node, dimension\)"),
        (SQUARE, [[0, 1, 2, 3]], "must be tetrahedra, but their nodes vary in 2"),
        (np.r_[SQUARE, [[0.5, 0.5]]], [*HALVES, [0, 4, 2]], r"1 cell\(s\) without volume.*\[0, 4, 2\]"),
        (np.r_[SQUARE, [[0.9, 0.2]]], [*HALVES, [0, 4, 2]], "cells that overlap"),
        (SQUARE[HALVES.ravel()], [[0, 1, 2], [3, 4, 5]], r"two nodes at \(0, 0\), so its parts are not joined"),
        (SQUARE * np.nan, HALVES, "must be finite"),
    ],
)
def test_a_faulty_mesh_is_refused(points, cells, message):
    with pytest.raises(hpc_ldm.HpcLdmError, match=message):
        checked_mesh(points, cells, "mesh")


def generate(folder, code=ROD, mesh="hole-all-binary.msh", **problem):
    (folder / "own.py").write_text(code)
    shutil.copy(MESHES / mesh, folder / "mesh.msh")
    config = {
        "problem": {"name": f"{folder}/own.py:Own", "steps": 2, "final_time": 0.1} | problem,
        "sampling": {"low": [1.0], "high": [2.0], "points": [2], "interp": 0},
    }
    return hpc_ldm.generate(config, folder / "data")


def test_the_dataset_keeps_the_files_nodes_and_notices_another_mesh(tmp_path):
    dataset = generate(tmp_path)
    points = read_mesh(tmp_path / "mesh.msh")[0][:, :2]
    np.testing.assert_equal(dataset.coords, points)
    is_centre = (points == 0.5).all(1)
    u = dataset["train"][0].u[..., 0]
    np.testing.assert_allclose(u[0, ~is_centre], points[~is_centre] @ [1, 2], rtol=1e-6)
    assert is_centre.sum() == 1 and np.isin(u[:, is_centre], u[:, ~is_centre]).all()
    with pytest.raises(hpc_ldm.HpcLdmError, match="on another mesh"):
        generate(tmp_path, mesh="hole.msh")


@pytest.mark.parametrize(
    ("member", "problem", "message"),
    [
        ("mesh = 'other.msh'", {}, "other.msh, is missing"),
        ("mesh = 'own.py'", {}, "is no .msh, .vtu, .vtk file"),
        ("mesh = np.zeros((3, 3))", {}, r"must be a file's name, or \(points, cells\)"),
        ("mesh = None; bounds = ((0, 1), (0, 1))", {"nodes": [3, 4, 5]}, r"has 2 side\(s\)"),
        ("mesh = None; bounds = ((0, 1), (0, 1))", {"nodes": [3, 2]}, r"settings:\n  problem.nodes.1 = 2"),
        ("dirichlet = 0.0", {}, r"must be a method dirichlet\(self, x, t\)"),
        ("def flux(self, u, t): return u", {}, r"must be a method flux\(self, u, x, t\)"),
        ("def dirichlet(self, x, t): return x", {}, r"dirichlet gives \(2, 22\), where an array of \(1, 22\)"),
        ("def flux(self, u, x, t): pass", {}, "flux gives NoneType"),
        ("def flux(self, u, x, t): return x[2]", {}, "own.py, line 12, fails on a first try: IndexError"),
        ("pass", {"steps": 5, "save_every": 2}, "save_every = 2 does not divide steps = 5"),
    ],
)
def test_a_slip_in_the_class_is_named_before_anything_is_written(tmp_path, member, problem, message):
    with pytest.raises(hpc_ldm.HpcLdmError, match=message):
        generate(tmp_path, f"{ROD}    {member}\n", **problem)
    assert not (tmp_path / "data").exists()
