"""One array, file or table for each time step, and the containers of arrays that hold more than numbers."""

import io
import struct
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from formats import AT_NODES, POINTS, T, U, save

pytestmark = pytest.mark.usefixtures("here")
ALL = "trajectory time x y field"
XY = POINTS[:, :2]


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat", ".h5"])
def test_a_file_for_each_step_of_each_run(imported, suffix):
    for run, k in np.ndindex(2, 4):
        Path(f"run{run}").mkdir(exist_ok=True)
        save(Path(f"run{run}/u_{5 * k}{suffix}"), u=U[run, k].T)
    imported(f"run*/*{suffix}", "--axes", "field y x", u=U[:2])


def test_a_folder_is_refused_with_a_pattern_that_works(imported, refused):
    for run, k in np.ndindex(2, 4):
        Path(f"all/run{run}").mkdir(parents=True, exist_ok=True)
        np.save(f"all/run{run}/u{k}.npy", U[run, k])
    Path("all/notes.txt").touch()
    imported(refused("all").split('"')[1], "--axes", "x y field", u=U[:2])


def test_steps_that_hold_all_the_runs(imported):
    for k in range(4):
        np.save(f"u{k}.npy", U[:, k])
    imported("u*.npy", "--axes", "trajectory x y field", u=U)


@pytest.mark.parametrize("place", ["attribute", "group", "scalar"])
def test_an_array_for_each_step_with_its_time(imported, place):
    with h5py.File("u.h5", "w") as file:
        for name, time, u in zip("3021", T, U[0], strict=True):
            file[f"{name}/u"] = u
            {"attribute": file[f"{name}/u"].attrs, "group": file[name].attrs, "scalar": file[name]}[place]["time"] = (
                time
            )
    imported("u.h5:*/u", "--axes", "x y field", u=U[:1], t=T)


def test_a_time_in_each_step_under_another_name(imported):
    for k in range(4):
        save(Path(f"s{k}.npz"), u=U[0, k, :, 0, 0], clock=T[k])
    imported("s*.npz:u", "--times", "s*.npz:clock", u=U[:1, :, :, 0, :1], t=T)


def test_unnamed_steps_may_be_fields_or_runs(imported, refused):
    for field, k in np.ndindex(2, 4):
        np.save(f"{'pq'[field]}_{k}.npy", U[0, k, ..., field])
    assert "two fields, or to two runs" in refused("*.npy", "--axes", "x y")
    imported("p=p_*.npy", "q=q_*.npy", "--axes", "x y", u=U[:1])


@pytest.mark.parametrize(
    ("header", "separator"), [("x,y,p,q", ","), ('"Points:0","Points:1","p","q"', ","), ("% X [m]  Y [m]  p  q", " ")]
)
@pytest.mark.parametrize("repeats", [1, 4])
def test_a_table_for_each_step(imported, header, separator, repeats):
    points = np.concatenate([XY + 5 * copy for copy in range(repeats)])
    u = np.tile(AT_NODES[0], (1, repeats, 1))
    for k in range(4):
        order = np.random.default_rng(k).permutation(len(points)) if k else slice(None)
        np.savetxt(f"s{k}.csv", np.c_[points, u[k]][order], delimiter=separator, header=header, comments="")
    store = imported("s*.csv", u=[u])
    assert store.manifest.fields == ("p", "q") and store.geometry().coords.tolist() == points.tolist()


def test_tables_without_places_take_them_from_coords(imported):
    for k in range(4):
        np.savetxt(f"s{k}.txt", np.c_[range(42), [T[k]] * 42, AT_NODES[0, k]], header="node time p q")
    assert imported("s*.txt", "--coords", save(Path("c.npy"), c=XY), u=AT_NODES[:1], t=T).manifest.coords


def test_a_matrix_of_text_for_each_step(imported):
    for k in range(4):
        np.savetxt(f"s{k}.dat", U[0, k, ..., 0].T)
    imported("s*.dat", "--axes", "y x", u=U[:1, ..., :1])


def test_one_long_table(imported):
    rows = np.concatenate([np.c_[[time] * 42, XY, u] for time, u in zip(T, AT_NODES[0], strict=True)])
    np.savetxt("all.csv", rows, delimiter=",", header="t,x,y,p,q", comments="")
    imported("all.csv", u=AT_NODES[:1], t=T)


@pytest.mark.parametrize("header", ["T,p,x,y,t", "t,p,x,y,Time", "T [K],p,X,Y,T [s]", "T,p,x,y"])
def test_a_temperature_is_not_the_time(imported, header):
    for k in range(4):
        rows = np.c_[AT_NODES[0, k], XY, [T[k]] * 42][:, : header.count(",") + 1]
        np.savetxt(f"s{k}.csv", rows, delimiter=",", header=header, comments="")
    imported("s*.csv", u=AT_NODES[:1], t=range(4) if header == "T,p,x,y" else T)


def test_a_column_for_each_field_and_time(imported):
    names = ",".join(f"{name} (K) @ t={time}" for time in T for name in "pq")
    header = f"Model,heat.mph\nNodes,42\nX,Y,{names}"
    np.savetxt("all.csv", np.c_[XY, np.hstack(AT_NODES[0])], delimiter=",", header=header, comments="% ")
    assert imported("all.csv", u=AT_NODES[:1], t=T).manifest.fields == ("p", "q")


def test_a_row_for_each_time(imported, refused):
    np.savetxt("all.csv", np.c_[T, U[0, :, :, 0, 0]], delimiter=",", header="time,a,b,c,d,e,f", comments="")
    assert '--axes "time x"' in refused("all.csv")
    imported("all.csv", "--axes", "time x", u=U[:1, :, :, 0, :1], t=T)


@pytest.mark.parametrize("is_zipped", [True, False])
def test_tensors(imported, is_zipped):
    u = torch.tensor(U).permute(4, 3, 2, 1, 0).contiguous().permute(4, 3, 2, 1, 0).requires_grad_()
    content = {"y": u, "grid": {"t": T}, "mu": torch.arange(5.0).bfloat16(), "note": "text"}
    torch.save(content, "u.pt", _use_new_zipfile_serialization=is_zipped)
    imported("u.pt:y", "--axes", ALL, "--times", "u.pt:grid/t", "--params", "u.pt:mu", u=U, t=T, mu=np.c_[0:5])


def test_a_list_of_tensors(imported):
    torch.save([torch.tensor(u) for u in U[0]], "u.pth")
    imported("u.pth:*", "--axes", "x y field", u=U[:1])


class Touching:
    """Unpickling it makes a file."""

    def __reduce__(self):
        return Path.touch, (Path("touched"),)


@pytest.mark.parametrize("wrap", [lambda one: one, lambda one: np.array([one], object)])
def test_code_in_a_tensor_file_is_never_run(refused, wrap):
    torch.save({"u": torch.tensor(U), "other": wrap(Touching())}, "u.pt")
    assert "Save a tensor" in refused("u.pt:u", "--axes", ALL)


def element(kind, content):
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def test_matlab_arrays_beside_an_object(imported, refused):
    """SciPy cannot write a string or a table. MATLAB stores one as its name, its class, and a reference."""
    reference = io.BytesIO()
    scipy.io.savemat(reference, {"r": np.array([[0xDD000000], [2], [1], [1], [1], [1]], "u4")})
    names = b"".join(element(1, name) for name in (b"title", b"MCOS", b"string"))
    opaque = element(14, element(6, struct.pack("<II", 17, 0)) + names + reference.getvalue()[128:])
    scipy.io.savemat("u.mat", {"u": U, "t": T})
    content = Path("u.mat").read_bytes()
    Path("u.mat").write_bytes(content[:128] + opaque + content[128:])
    assert "values of type object" in refused("u.mat:title", "--axes", ALL)
    imported("u.mat:u", "--axes", ALL, "--times", "u.mat:t", u=U, t=T)


def test_chunks_that_span_the_trajectories_are_unpacked_once(imported, monkeypatch):
    u = np.random.default_rng(0).random((12, 3, 40, 1), "f")
    with h5py.File("u.h5", "w") as file:
        file.create_dataset("u", data=u, chunks=(12, 3, 8, 1), compression="gzip")
    reads = []
    read = h5py.Dataset.__getitem__
    monkeypatch.setattr(h5py.Dataset, "__getitem__", lambda one, at: (reads.append(one.name), read(one, at))[1])
    imported("u.h5", "--axes", "trajectory time x field", u=u)
    assert reads.count("/u") == 1


def test_the_precision_follows_all_the_runs(imported):
    u = 101325 + 1e-3 * np.arange(3)[:, None, None, None] * np.linspace(0, 1, 32).reshape(4, 8, 1)
    assert imported(save(Path("u.npy"), u=u), "--axes", "trajectory time x field", u=u).manifest.precision == "float64"


def test_a_folder_that_is_no_store(refused):
    Path("steps").mkdir()
    assert 'such as "steps/*.vtu"' in refused("steps")
    Path("steps/zarr.json").write_text("{}")
    assert "Zarr store" in refused("steps")
