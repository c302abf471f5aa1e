import tracemalloc
from pathlib import Path

import formats
import h5py
import numpy as np
import pytest
from formats import AT_NODES, MU, POINTS, TRIANGLES, T, U, X, Y, save
from hypothesis import given
from hypothesis import strategies as st

from hpc_ldm.importing.axes import sized

ALL = "trajectory time x y field"
SUFFIXES = [".npy", ".npz", ".mat", ".mat73", ".h5"]
pytestmark = pytest.mark.usefixtures("here")


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_arrays_of_each_kind(imported, suffix):
    u, mu, t = (save(Path(name + suffix), a=values) for name, values in (("u", U.T), ("mu", MU.T), ("t", T)))
    lines = save(Path("x.npy"), x=X), save(Path("y.npy"), y=Y)
    flags = ("--axes", "field y x time trajectory", "--params", mu, "--times", t, "--coords", *lines)
    store = imported(u, *flags, u=U, mu=MU, t=T)
    assert store.manifest.extent == ((0, 1), (-1, 2))
    assert [len(numbers) for numbers in store.manifest.splits.values()] == [3, 1, 1]
    assert "6 x 7 grid" in imported.printed and "field y x time trajectory" in imported.printed


@given(st.permutations(range(5)), st.sets(st.integers(1, 4)))
def test_any_order_and_grouping_of_axes(order, cuts):
    groups = tuple(tuple(part) for part in np.split(np.array(ALL.split())[order], sorted(cuts)))
    sizes = dict(zip(ALL.split(), U.shape, strict=True))
    stored = U.transpose(order).reshape([np.prod([sizes[name] for name in group]) for group in groups])
    axes = sized(groups, stored.shape, {name: sizes[name] for group in groups for name in group[1:]}, {}, "u")
    np.testing.assert_array_equal([axes.arranged(stored[axes.index_of(index)]) for index in range(len(U))], U)


def test_axes_are_guessed_only_where_the_sizes_leave_one_reading(imported, refused):
    u = save(Path("u.npy"), u=AT_NODES[..., 0])
    mu = save(Path("mu.npy"), a=MU)
    coords = save(Path("c.npy"), a=POINTS.T)
    assert '--axes "trajectory time x" or' in refused(u)
    assert "--axes" in refused(u, "--coords", coords)
    cells = save(Path("cells.mat"), cells=TRIANGLES + 1)
    geometry = imported(u, "--params", mu, "--coords", coords, "--cells", cells, u=AT_NODES[..., :1], mu=MU).geometry()
    assert geometry.coords.tolist() == POINTS.tolist() and geometry.cells.tolist() == TRIANGLES.tolist()
    assert "No --times" in imported.log


def test_hdf5_labels_name_the_axes(imported):
    with h5py.File("u.h5", "w") as file:
        file["heat"] = U[0, :, :, 0, 0].T
        file["heat"].dims[0].label = "x"
        file["heat"].dims[1].label = "time"
    manifest = imported("u.h5", "--test", 0.3, "--val", 0.3, u=U[:1, :, :, 0, :1]).manifest
    assert (manifest.train_until, manifest.validate_until) == (1, 2)


def test_a_square_table_needs_its_flag(imported, refused):
    arguments = (save(Path("u.npy"), u=U[:3]), "--axes", ALL, "--params", save(Path("mu.npy"), a=MU[:3].T))
    assert "--params-in rows" in refused(*arguments)
    imported(*arguments, "--params-in", "columns", u=U[:3], mu=MU)


def test_fields_in_separate_files(imported, refused):
    Path("Re=100").mkdir()
    a, b = (save(Path(f"Re=100/{index}.npy"), u=U[..., index]) for index in range(2))
    assert "two fields, or two trajectories" in refused(a, "--snapshots", b, "--axes", "trajectory time x y")
    store = imported(f"==A1={a}", "--snapshots", f'<b>"={b}', "--axes", "trajectory time x y", u=U)
    assert store.manifest.fields == ("==A1", '<b>"')


@pytest.mark.parametrize("in_one_file", [False, True])
def test_trajectories_of_different_lengths_in_natural_order(imported, in_one_file):
    runs = {f"run{name}": u[: 2 + i % 3] for i, (name, u) in enumerate(zip([0.25, 0.5, 2, 10, 11], U, strict=True))}
    for name, u in runs.items():
        save(Path(f"{name}.npy"), u=u)
    save(Path("all.h5"), **runs)
    pattern = "all.h5:run*" if in_one_file else "run*.npy"
    t = save(Path("t.npy"), t=T + 1e9)
    imported(pattern, "--axes", "time x y field", "--times", t, u=list(runs.values()), t=T + 1e9)


def test_uneven_lines_make_a_mesh(imported):
    u = save(Path("u.npy"), u=U[0, :, :, 0, 0])
    x = save(Path("x.npy"), x=X**2)
    assert imported(u, "--axes", "time x", "--coords", x, u=U[:1, :, :, 0, :1]).geometry().coords.shape == (6, 1)


@pytest.mark.parametrize("layout", ["POD-DL-ROM", "paper", "two files"])
def test_snapshot_matrices(imported, layout):
    rows = formats.labels().reshape(20, 4)
    save(
        Path("S.mat"),
        S=formats.snapshot_matrix(),
        **{"POD-DL-ROM": {"I": rows}, "paper": {"M": rows.T}}.get(layout, {}),
    )
    flags = ("--params", save(Path("I.mat"), I=rows)) if layout == "two files" else ()
    imported("S.mat", "--size", "field=2", *flags, u=AT_NODES, mu=MU, t=T)


def test_a_matrix_with_one_row_of_parameters_for_each_trajectory(imported):
    flags = ("--params", save(Path("mu.npy"), a=MU), "--times", save(Path("t.npy"), t=T), "--size", "field=2", "x=6")
    u = save(Path("S.npy"), S=formats.snapshot_matrix())
    imported(u, "--axes", "(field x y) (trajectory time)", *flags, u=U, mu=MU, t=T)


def test_pdegen(imported):
    save(Path("set.h5"), S=AT_NODES[..., 0], P=formats.labels(), coords=POINTS[:, :2])
    assert imported("set.h5", u=AT_NODES[..., :1], mu=MU, t=T).manifest.coords


def test_pdebench_files_of_one_parameter_each(imported):
    for index in range(5):
        formats.pdebench_line(Path(f"{index}.hdf5"), index)
    store = imported(*sorted(Path().glob("*.hdf5")), u=U[:, :, :, 0, :1], mu=MU[:, :1], t=T)
    assert store.manifest.parameters == ("Nu",)


def test_pdebench_groups(imported):
    formats.pdebench_plane(Path("set.h5"))
    imported("set.h5", u=U, t=T)


def test_the_well(imported):
    formats.well(Path("set.hdf5"))
    u = np.concatenate([np.broadcast_to(U[0, 0, :, :1, :1], (5, 4, 6, 7, 1)), U], -1)
    manifest = imported("set.hdf5", u=u, mu=[[a, 7] for a in MU[:, 0]], t=T).manifest
    assert (manifest.fields, manifest.parameters) == (("depth", "flow_x", "flow_y"), ("a", "b"))


@pytest.mark.parametrize(("write", "suffix"), [(formats.pvd, "pvd"), (formats.xdmf, "xdmf"), (formats.dolfinx, "xdmf")])
def test_a_series_for_each_parameter(imported, write, suffix):
    for index, u in enumerate(AT_NODES):
        write(Path(f"run{index}.{suffix}"), u)
    store = imported(f"run*.{suffix}", "--params", save(Path("mu.npy"), a=MU), u=AT_NODES, mu=MU, t=T)
    assert store.manifest.fields == ("flow_x", "flow_y") and store.geometry().cells.tolist() == TRIANGLES.tolist()


def test_vtu_files_with_values_in_cells(imported):
    formats.pvd(Path("run.pvd"), AT_NODES[0], in_cells=True)
    coords = imported("run_*.vtu", u=AT_NODES[:1, :, :3]).geometry().coords
    np.testing.assert_allclose(coords, POINTS[TRIANGLES].mean(1))


def test_a_small_variation_on_a_large_offset_is_kept(imported):
    u = 1e6 + 1e-2 * U.astype(float)
    assert imported(save(Path("u.npy"), u=u), "--axes", ALL, u=u).manifest.precision == "float64"


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".h5"])
def test_one_trajectory_is_held_at_a_time(cli, suffix):
    ref = save(Path("u" + suffix), u=np.zeros((80, 50, 1000), np.float32))
    arguments = ("import", "--snapshots", ref, "--axes", "trajectory time x", "--out")
    assert cli(*arguments, "warm")[0] == 0
    tracemalloc.start()
    cli(*arguments, "data")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4e6  # of 16e6


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("value", [np.nan, -np.inf, 1e39])
def test_a_value_that_is_not_finite_is_placed(refused, suffix, value):
    u = U.astype(float)
    u[3, 2, 1, 4, 0] = value
    log = refused(save(Path("u" + suffix), u=u), "--axes", ALL)
    assert f"u{suffix}" in log and f"trajectory 3 is {value} at time 2, x 1, y 4, field 0" in log


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_truncated_and_complex_arrays(refused, suffix):
    path = Path("u" + suffix)
    assert "values of type complex" in refused(save(path, u=1j * U), "--axes", ALL)
    ref = save(path, u=U)
    content = path.read_bytes()
    for length in (0, 5, 130, len(content) - 50):
        path.write_bytes(content[:length])
        assert str(path) in refused(ref, "--axes", ALL)


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat"])
def test_objects_are_never_unpickled(refused, suffix):
    assert "plain array" in refused(save(Path("u" + suffix), u=np.array([[1], [1, 2]], object)), "--axes", "time x")


@pytest.mark.parametrize(
    ("shape", "limit"), [((10**7, 10**7), "2^38"), ((10**4, 10**6), "8 GiB"), ((2, 10**7), "nodes")]
)
def test_a_declared_size_past_the_limits(refused, shape, limit):
    with h5py.File("u.h5", "w") as file:
        file.create_dataset("u", shape, "f4", chunks=(1, 100))
    assert limit in refused("u.h5", "--axes", "time x")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--times", "all.npz:repeats"), "all.npz:repeats does not increase: t[1] = 1 is followed by t[2] = 1"),
        (("--times", "all.npz:x"), "all.npz:x is a table of 6 x 1, but it must have 4 times"),
        (("--params", "all.npz:x"), "a row for each of the 5 trajectories"),
        (("--params", "all.npz:nan"), "all.npz:nan[1] is nan"),
        (("--params", "all.npz:repeat"), "Did you mean 'repeats'?"),
        (("--params", "all.npz"), "all.npz:KEY"),
        (("--params", "none.csv"), "no such file"),
        (("--coords", "all.npz:x"), "the grid's sides are [6, 7]"),
        (("--size", "field=3"), "with field=3"),
        (("--size", "field"), "AXIS=N"),
        (("--test", "0.95"), "less than 1"),
    ],
)
def test_other_files_that_do_not_fit(refused, flags, message):
    ref = save(Path("all.npz"), u=U, x=X, repeats=[0, 1, 1, 2], nan=[0, np.nan])
    assert message in refused(ref, "--axes", ALL, *flags)


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ("time x", "Give --axes with 5"),
        ("trajectories time x y field", "Did you mean 'trajectory'?"),
        ("trajectory time x x field", "x twice"),
        ("trajectory time (x y field", "not closed"),
        ("trajectory time node y field", "for space one of"),
        ("trajectory time x (y z) field", "--size y=N"),
    ],
)
def test_bad_axes(refused, axes, message):
    assert message in refused(save(Path("u.npy"), u=U), "--axes", axes)


def test_a_missing_or_different_step_of_a_series(refused):
    formats.pvd(Path("run.pvd"), AT_NODES[0])
    formats.pvd(Path("cells.pvd"), AT_NODES[0], in_cells=True)
    assert "Did you mean 'flow'?" in refused("run.pvd:flows")
    Path("cells_2.vtu").replace("run_2.vtu")
    assert "run_2.vtu has 'flow' only for its cells" in refused("run.pvd")
    assert "cells_2.vtu, which is missing" in refused("cells.pvd")
    Path("run_1.vtu").write_text("<VTKFile")
    assert "run_1.vtu cannot be read" in refused("run.pvd")
