"""`predict` writes the mesh that was imported, and starts from the files that `import` reads."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from support import tiny
from vtk_files import POINTS, QUADS, X, mesh, pvd, write
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

import hpc_ldm
from hpc_ldm.data.topology import Topology, offsets_of
from hpc_ldm.data.xdmf_cells import XDMF_TYPES, as_mixed, of_mixed

pytestmark = pytest.mark.usefixtures("here")
SQUARE = np.array([[0, 0, 0], [2, 0, 0], [2, 2, 0], [0, 2, 0], [1, 0, 0], [2, 1, 0], [1, 2, 0], [0, 1, 0], [1, 1, 0.0]])
MIXED = [QUADS[0], (5, [1, 2, 6]), (5, [1, 6, 5]), (7, [2, 3, 7, 6])]


def trained(cli, points, shapes, in_cells=False):
    x = np.arange(len(shapes) if in_cells else len(points))
    for k in range(8):
        arrays = {"p": np.sin(x + k / 5)}
        write(f"s{k}.vtu", mesh(*(({}, arrays) if in_cells else (arrays, {})), k / 2, points, shapes))
    assert cli("import", "--snapshots", "s*.vtu", "--out", "data")[0] == 0
    return hpc_ldm.train("data", "run", tiny(), device="cpu")


def as_vtk_reads(path):
    reader = vtkXdmfReader()
    reader.SetFileName(path)
    sizes = vtkCellSizeFilter()
    sizes.SetInputConnection(reader.GetOutputPort())
    sizes.Update()
    grid = sizes.GetOutputDataObject(0)
    return grid, vtk_to_numpy(grid.GetCellTypes()).tolist(), vtk_to_numpy(grid.GetCellData().GetArray("Area")).sum()


@pytest.mark.parametrize(
    ("points", "shapes", "types", "area"),
    [
        (POINTS, MIXED, [9, 5, 5, 7], 3),
        (SQUARE[:8], [(23, range(8))], [23], 4),
        (np.c_[POINTS[:, :2], 0.75 * X], QUADS, [9] * 3, 3.75),
        (SQUARE, [(69, [0, 1, 2, 4, 5, 8]), (69, [0, 2, 3])], [22, 5], 4),
        (POINTS, [(8, [0, 1, 4, 5]), (8, [2, 3, 6, 7])], [9, 9], 2),
    ],
    ids=["mixed", "quadratic", "shell", "lagrange", "pixels"],
)
def test_the_cells_keep_their_types(cli, points, shapes, types, area):
    trained(cli, points, shapes)
    assert cli("predict", "run", "--times", 0, 1, "--out", "u.xdmf")[0] == 0
    assert as_vtk_reads("u.xdmf")[1:] == (types, pytest.approx(area))


def test_values_in_cells_go_back_into_the_cells(cli):
    model = trained(cli, POINTS, MIXED, in_cells=True)
    assert cli("predict", "run", "--times", 0, 1, "--out", "u.xdmf")[0] == 0
    grid, types, _ = as_vtk_reads("u.xdmf")
    u = model.predict(np.sin(np.arange(4.0))[:, None], [0, 1])
    assert types == [9, 5, 5, 7] and grid.cell_data["p"].tolist() == pytest.approx(u[0, :, 0].tolist(), abs=1e-5)
    assert cli("predict", "run", "--times", 1, 2, "--initial", "u.xdmf", "--out", "on.npz")[0] == 0
    np.testing.assert_allclose(np.load("on.npz")["u"], model.predict(u[1], [1, 2]), atol=1e-5)


def test_polyhedra_are_written_face_by_face():
    """The numbers are those of XDMF's own description: the type, the count of faces, and each face after its size."""
    nodes = np.array([0, 1, 2, -1, 0, 1, 3, 4, -1, 5, 6, 7])
    stream = as_mixed(Topology(np.array([42, 5]), np.array([0, 9, 12]), nodes))
    assert stream.tolist() == [16, 2, 3, 0, 1, 2, 4, 0, 1, 3, 4, 4, 5, 6, 7]


@given(st.lists(st.sampled_from(list(XDMF_TYPES)), min_size=1, max_size=8))
def test_any_mixed_cells_are_read_as_they_are_written(kinds):
    cells = [[1, 2, 3, -1, 4, 5, 6, 7, -1] if kind == 42 else range(XDMF_TYPES[kind][2] or 5) for kind in kinds]
    topology = Topology(np.array(kinds), offsets_of(np.array(list(map(len, cells)))), np.concatenate(cells))
    assert of_mixed(as_mixed(topology)).equals(topology)


@pytest.mark.parametrize(
    ("points", "cells", "kind"),
    [
        (np.c_[POINTS[:, :2], X**2], [own for _, own in QUADS], 9),
        (np.r_[np.eye(3), [[0, 0, 0], [1, 1, 1]]], [[0, 1, 2, 3], [0, 1, 2, 4]], 10),
        (SQUARE[:, :2], [range(8)], 23),
        (np.c_[SQUARE[:, :2], SQUARE[:, 0]], [range(8)], 23),
        (np.r_[SQUARE[:4], SQUARE[:4] + np.array([0, 0, 1])], [range(8)], 12),
    ],
)
def test_cells_without_a_type_get_it_from_their_shape(points, cells, kind):
    assert set(Topology.guessed(np.array(cells), points).types) == {kind}


def test_the_initial_state_and_the_times_come_from_a_series(cli):
    model = trained(cli, POINTS, QUADS)
    order = np.random.default_rng(0).permutation(8)
    u = np.cos(np.add.outer(range(3), X + 4 * POINTS[:, 1]))
    files = [write(f"new{k}.vtk", mesh({"q": X, "p": u[k, order]}, time=k, points=POINTS[order])) for k in range(3)]
    pvd("new.pvd", enumerate(files))
    np.savetxt("new.csv", np.c_[POINTS, u[1]][order], delimiter=",", header="x,y,z,p", comments="")
    np.savetxt("plain.txt", u[1])
    Path("t.csv").write_text("step;t\n7;1,0\n8;2,5")
    for initial, times, t in (
        ("new.pvd", ["new.pvd"], [0, 1, 2]),
        ("new*.vtk", ["new[12].vtk"], [1, 2]),
        ("new1.vtk", [1, 3], [1, 3]),
        ("new.csv", ["t.csv:t"], [1, 2.5]),
        ("plain.txt", [1, 3], [1, 3]),
    ):
        code, _, log = cli("predict", "run", "--initial", initial, "--times", *times, "--out", "u.npz")
        assert code == 0, log
        assert np.load("u.npz")["t"].tolist() == t
        np.testing.assert_allclose(np.load("u.npz")["u"], model.predict(u[t[0], :, None], t), atol=1e-5)
    assert "no snapshot at 0.5" in cli("predict", "run", "--initial", "new.pvd", "--times", 0.5, 1, "--out", "u.npz")[2]
    write("other.vtu", mesh({"p": X[:6]}, points=POINTS[:6], shapes=QUADS[:1]))
    assert "not among them" in cli("predict", "run", "--initial", "other.vtu", "--times", 0, 1, "--out", "u.npz")[2]


@pytest.mark.parametrize("has_land", [False, True])
def test_the_initial_state_comes_from_netcdf_in_any_order(cli, has_land):
    u = np.random.default_rng(0).random((6, 4, 4))
    u[:, 1, 2] = np.nan if has_land else 0
    data = xr.Dataset({"sst": (("time", "lon", "lat"), u)}, {"time": range(6), "lon": range(4), "lat": range(10, 14)})
    data.to_netcdf("u.nc")
    assert cli("import", "--snapshots", "u.nc", "--out", "data")[0] == 0
    model = hpc_ldm.train("data", "run", tiny(), device="cpu")
    data.isel(time=2, lat=slice(None, None, -1)).transpose().to_netcdf("start.nc")
    code, _, log = cli("predict", "run", "--initial", "start.nc", "--times", 2, 3, "--out", "u.h5")
    assert code == 0, log
    start = u[2][~np.isnan(u[2])] if has_land else u[2]
    with h5py.File("u.h5") as file:
        np.testing.assert_allclose(file["u"], model.predict(start[..., None], [2, 3]), atol=1e-5)
    assert "is an input" in cli("predict", "run", "--times", "u.h5:t", "--out", "u.h5")[2]
