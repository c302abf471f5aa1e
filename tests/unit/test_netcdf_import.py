"""Arrays with named dimensions: NetCDF and Zarr as xarray and netCDF4 write them, and HDF5's dimension scales."""

import tempfile
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr
from formats import MU, T, U, X, Y
from hypothesis import given, settings
from hypothesis import strategies as st

from hpc_ldm.data.dataset import DatasetStore

pytestmark = [pytest.mark.usefixtures("here"), pytest.mark.filterwarnings("ignore:Consolidated metadata")]
FORMATS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA", "NETCDF4", "NETCDF4_CLASSIC", 2, 3]
ENCODINGS = [
    {},
    {"dtype": "f4", "_FillValue": -9999.0},
    {"dtype": "f8", "_FillValue": None, "missing_value": 1e20},
    {"dtype": "i2", "scale_factor": 0.01, "add_offset": 280.0, "_FillValue": -32768},
    {"dtype": "i4", "scale_factor": np.float32(1e-3), "_FillValue": 0},
]


def stored(data, path, form="NETCDF4", **options):
    if form in (2, 3):
        data.to_zarr(path, zarr_format=form, **options)
    else:
        data.to_netcdf(path, format=form, engine="netcdf4", **options)
    return path


def plane(u=U[0, ..., 0], t=T, **coords):
    return xr.Dataset({"heat": (("time", "y", "x"), u.swapaxes(1, 2))}, {"time": t, "x": X, "y": Y, **coords})


@settings(max_examples=40)
@given(
    st.integers(0, 2**32),
    st.sampled_from(FORMATS),
    st.sampled_from([("x",), ("lon", "lat"), ("x", "z"), ("longitude", "latitude", "depth")]),
    st.lists(st.sampled_from(ENCODINGS), min_size=1, max_size=3),
    st.sampled_from([None, "standard", "360_day"]),
    st.booleans(),
    st.booleans(),
)
def test_any_dataset_comes_back(cli, seed, form, space, encodings, calendar, has_runs, has_land):
    random = np.random.default_rng(seed)
    sizes = {"run": 3 if has_runs else 1, "time": 3, **{name: random.integers(3, 6) for name in space}}
    lines = {name: random.integers(-9, 9) + random.choice([-0.5, 2]) * np.arange(sizes[name]) for name in space}
    is_land = np.zeros([sizes[name] for name in space], bool)
    is_land.flat[1] = has_land
    dates = xr.date_range("2001-02-27", periods=3, freq="36h", calendar=calendar or "standard")
    data = xr.Dataset(
        coords={"time": dates if calendar else [0.5, 1, 3], **lines, "nu": ("run", MU[: sizes["run"], 0])}
    )
    for index in range(len(encodings)):
        values = np.where(is_land, np.nan, random.uniform(200, 300, list(sizes.values())))
        data[f"v{index}"] = xr.DataArray(values, dims=list(sizes)).transpose(*random.permutation(list(sizes)).tolist())
    path = Path(tempfile.mkdtemp(dir="."), "u.zarr" if form in (2, 3) else "u.nc")
    encoding = {name: dict(own) for name, own in zip(data.data_vars, encodings, strict=True)}
    encoding["time"] = {"units": "hours since 2001-02-27"} if calendar else {}
    stored(data if has_runs else data.isel(run=0), path, form, encoding=encoding)
    code, _, log = cli("import", "--snapshots", path, "--out", path.with_name("data"))
    assert code == 0, log
    store = DatasetStore(path.with_name("data"))
    assert store.manifest.fields == tuple(data.data_vars)
    u = data.to_dataarray().transpose(*sizes, "variable").to_numpy()
    for run in range(sizes["run"]):
        one = store.read(run)
        np.testing.assert_allclose(one.u, u[run][:, ~is_land] if has_land else u[run], 0, 0.0051)
        assert one.t.tolist() == ([0, 36, 72] if calendar else [0.5, 1, 3])
        assert one.mu.tolist() == ([MU[run, 0]] if has_runs else [])
    if has_land:
        places = np.stack(np.meshgrid(*lines.values(), indexing="ij"), -1)
        np.testing.assert_allclose(store.geometry().coords, places[~is_land])
    else:
        assert store.manifest.extent == tuple((line[0], line[-1]) for line in lines.values())


def test_land_leaves_holes_in_the_cells(imported):
    u = U[0, ..., 0].copy()
    u[:, 2, 3] = np.nan
    geometry = imported(stored(plane(u), "u.nc"), u=[np.delete(u.reshape(4, 42, 1), 17, 1)]).geometry()
    assert len(geometry.cells) == 30 - 4 and "1 of 42 points are masked" in imported.log


def test_a_point_that_is_masked_at_times_is_refused(refused):
    u = U[0, ..., 0].copy()
    u[2, 2, 3] = np.nan
    assert "at time 2, x 2, y 3" in refused(stored(plane(u), "u.nc", encoding={"heat": {"_FillValue": -9999}}))


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_records_that_were_never_written_and_values_out_of_range_are_no_data(imported, refused, form):
    with netCDF4.Dataset("u.nc", "w", format=form) as file:
        file.createDimension("time", None)
        file.createDimension("x", 6)
        file.createVariable("time", "f8", "time")[:] = T
        file.createVariable("u", "f4", ("time", "x"))[:3] = U[0, :3, :, 0, 0]
        file.createVariable("v", "f4", ("time", "x"))[:] = np.where(np.c_[0:4] > 1, -99, U[0, :, :, 0, 1])
        file["v"].valid_range = np.array([-10, 10], "f4")
    assert "at time 3, x 0" in refused("u.nc:u")
    imported("u.nc", "--failed", "trim", u=U[:1, :2, :, 0], t=T)


def test_packing_in_plain_hdf5(imported):
    with h5py.File("u.nc", "w") as file:
        file["u"] = np.arange(8, dtype="i2").reshape(2, 4)
        file["u"].attrs.update(scale_factor=[0.5], add_offset=[280.0])
    imported("u.nc:u", "--axes", "time x", u=[280 + 0.5 * np.arange(8).reshape(2, 4, 1)])


@pytest.mark.parametrize("cuts", [[2], [1, 2, 3]])
@pytest.mark.parametrize("form", ["NETCDF4", 3])
def test_files_with_their_own_epochs_are_one_run(imported, cuts, form):
    data = plane(t=np.datetime64("2020-01-31") + np.timedelta64(12, "h") * np.arange(4))
    for name, part in zip(["jan", "feb", "mar", "apr"], np.split(np.arange(4), cuts), strict=False):
        units = f"{'hours' if name == 'jan' else 'minutes'} since {str(data.time.to_numpy()[part[0]])[:16]}"
        stored(
            data.isel(time=part if len(part) > 1 else part[0]), f"{name}.out", form, encoding={"time": {"units": units}}
        )
    imported("*.out", u=U[:1, ..., :1], t=[0, 12, 24, 36])
    assert "hours since 2020-01-31" in imported.printed


def test_files_for_each_run_and_field_give_their_scalars_as_parameters(imported):
    for run, field in np.ndindex(2, 2):
        data = plane(U[run, ..., field], nu=MU[run, 0], height=2.0)
        stored(data.rename(heat="pq"[field]), f"{'pq'[field]}{run}.nc")
    store = imported("*.nc", u=U[:2], mu=MU[:2, :1], t=T)
    assert (store.manifest.fields, store.manifest.parameters) == (("p", "q"), ("nu",))


def test_a_sweep_over_two_dimensions(imported):
    data = xr.DataArray(
        U[:4].reshape(2, 2, 4, 6, 7, 2), {"nu": [1, 2], "Re": [5, 7], "t": T, "x": X, "y": Y, "species": ["a", "b"]}
    )
    store = imported(stored(data.to_dataset(name="c"), "u.nc"), u=U[:4], mu=[[1, 5], [1, 7], [2, 5], [2, 7]], t=T)
    assert store.manifest.fields == ("c_a", "c_b")


@pytest.mark.parametrize("is_curved", [False, True])
def test_places_for_each_point(imported, is_curved):
    lon, lat = np.random.default_rng(0).random((2, 6, 7))
    dims, shape = (("i", "j"), (6, 7)) if is_curved else (("cell",), (42,))
    coords = {"lat": (dims, lat.reshape(shape)), "lon": (dims, lon.reshape(shape)), "time": T}
    data = xr.Dataset({"u": (("time", *dims), U[0, ..., 0].reshape(4, *shape))}, coords)
    geometry = imported(stored(data, "u.nc"), u=[U[0, ..., 0].reshape(4, 42, 1)]).geometry()
    assert geometry.coords.tolist() == np.c_[lon.ravel(), lat.ravel()].tolist()


def test_what_is_no_field_is_left_out_and_other_grids_need_a_name(imported, refused):
    data = plane().assign(
        depth=(("y", "x"), U[1, 0, ..., 0].T), energy=("time", T), bounds=(("time", "nv"), np.c_[T, T])
    )
    data.time.attrs["bounds"] = "bounds"
    stored(data.assign(flow=(("time", "y", "x_u"), U[0, :, :5, :, 0].swapaxes(1, 2))), "two.nc")
    assert "heat on (time, y, x); flow on (time, y, x_u)" in refused("two.nc")
    assert imported(stored(data, "u.nc", group="out"), u=U[:1, ..., :1], t=T).manifest.fields == ("heat",)


def test_dimensions_that_say_nothing_need_axes(imported, refused):
    path = stored(xr.Dataset({"u": (("a", "time", "x"), U[:, :, :, 0, 0])}, {"time": T}), "u.nc")
    assert "what 'a' means" in (log := refused(path)) and '--axes "trajectory time x"' in log
    imported(path, "--axes", "trajectory time x", u=U[:, :, :, 0, :1], t=T)


@pytest.mark.parametrize("name", ["T", "k", "eta", "phi", "u_x", "depth", "sea_level"])
@pytest.mark.parametrize("space", [("x", "y"), ("node",)])
def test_a_field_may_have_the_name_of_a_dimension(imported, name, space):
    u = U[0] if len(space) == 2 else U[0, :, :, 0]
    for k in range(4):
        places = {} if len(space) == 2 else {"node_x": (space, X)}
        stored(xr.Dataset({name: (space, u[k, ..., 0]), "p": (space, u[k, ..., 1]), **places, "t": T[k]}), f"{k}.nc")
    store = imported("*.nc", u=[u], t=T)
    assert store.manifest.fields == (name, "p")
    assert len(space) == 2 or (store.manifest.extent == ((X[0], X[-1]),) and "warning" not in imported.log)


@pytest.mark.parametrize(
    ("name", "dimension"),
    [("T", "run"), ("T", "setting"), ("k", "setting"), ("k", "k"), ("eta", "eta"), ("relaxation_time", "run")],
)
def test_a_parameter_may_have_the_name_of_a_dimension(imported, name, dimension):
    data = xr.Dataset({"u": ((dimension, "time", "x"), U[:, :, :, 0, 0])}, {"time": T, name: (dimension, MU[:, 0])})
    assert imported(stored(data, "u.nc"), u=U[:, :, :, 0, :1], t=T, mu=MU[:, :1]).manifest.parameters == (name,)


def test_a_time_that_goes_back_after_a_restart(imported):
    imported(stored(plane(t=[0, 1, 1, 2]), "u.nc"), u=U[:1, [0, 2, 3], ..., :1], t=[0, 1, 2])


@pytest.mark.parametrize("form", [2, 3])
def test_zarr_without_names(imported, form):
    zarr.save_array("u.zarr", U, zarr_format=form)
    zarr.save_group("more.zarr", t=T, mu=MU, zarr_format=form)
    flags = ("--times", "more.zarr:t", "--params", "more.zarr:mu")
    imported("u.zarr", "--axes", "trajectory time x y field", *flags, u=U, t=T, mu=MU)


@pytest.mark.parametrize("form", FORMATS[:4])
def test_a_truncated_file_is_refused(refused, form):
    content = Path(stored(plane(), "u.nc", form)).read_bytes()
    for length in (3, 100, len(content) // 2, len(content) - 8):
        Path("u.nc").write_bytes(content[:length])
        assert "u.nc" in refused("u.nc")


def test_a_lost_chunk_of_zarr_is_no_data(refused):
    stored(plane(), "u.zarr", 3, encoding={"heat": {"chunks": (1, 7, 6)}})
    Path("u.zarr/heat/c/2/0/0").unlink()
    assert "at time 2" in refused("u.zarr")


def test_dimension_scales_as_dedalus_attaches_them(imported):
    for part, steps in enumerate(([0, 1], [2, 3])):
        with h5py.File(f"snapshots_s{9 + part}.h5", "w") as file:
            for name, values in {"sim_time": T[steps], "wall_time": [7, 8], "x_hash_1": X, "z_hash_2": Y}.items():
                file.create_dataset(f"scales/{name}", data=values).make_scale(name)
            for name, u in {"b": U[1, steps, ..., 0], "u": np.moveaxis(U[0, steps], -1, 1)}.items():
                task = file.create_dataset(f"tasks/{name}", data=u)
                task.attrs["grid_space"] = [True, True]
                for axis, label, scale in (
                    (0, "t", "sim_time"),
                    (0, "t", "wall_time"),
                    (-2, "x", "x_hash_1"),
                    (-1, "z", "z_hash_2"),
                ):
                    task.dims[axis % u.ndim].label = label
                    task.dims[axis % u.ndim].attach_scale(file[f"scales/{scale}"])
    manifest = imported("*.h5", u=[np.concatenate([U[1, ..., :1], U[0]], -1)], t=T).manifest
    assert (manifest.fields, manifest.extent) == (("b", "u_x", "u_y"), ((0, 1), (-1, 2)))
