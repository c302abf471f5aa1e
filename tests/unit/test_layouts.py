"""PDEBench's and The Well's layouts, in the forms that their generators and specifications allow."""

from pathlib import Path

import formats
import h5py
import numpy as np
import pytest
from formats import MU, T, U, X, Y, save

pytestmark = pytest.mark.usefixtures("here")


@pytest.mark.parametrize("side", [6, 7])
@pytest.mark.parametrize(("setting", "fields"), [("dam_radius", 1), ("Du", 2)])
def test_pdebench_stores_shallow_water_and_reaction_in_other_orders(imported, side, setting, fields):
    u = U[:3, :, :, :side, :fields]
    with h5py.File("set.h5", "w") as file:
        for index, one in enumerate(u):
            group = file.create_group(f"{index:04}")
            group.update(
                {"data": one if fields == 1 else one.swapaxes(1, 2), "grid/x": X, "grid/y": Y[:side], "grid/t": T}
            )
            group.attrs["config"] = f"name: a\nsim:\n  gravity: 1.0\n  seed: {index}\n  {setting}: {MU[index, 0]}\n"
    assert imported("set.h5", u=u, mu=MU[:3, :1], t=T).manifest.parameters == (setting,)


@pytest.mark.parametrize("index", [np.s_[None, :], np.s_[0]])
def test_pdebench_with_an_axis_more_or_less(imported, index):
    save(Path("set.hdf5"), tensor=U[:, :, :, 0, 0][index], **{"x-coordinate": X, "t-coordinate": [*T, 3]})
    imported("set.hdf5", u=U[: 1 if index == 0 else 5, :, :, 0, :1], t=T)


def test_pdebench_incompressible_flow(imported):
    save(Path("ns.h5"), velocity=U, particles=2 * U[..., :1], force=-U[:, 0], t=np.tile(T, (5, 1)))
    u = np.concatenate([U, 2 * U[..., :1], np.broadcast_to(-U[:, :1], U.shape)], -1)
    assert imported("ns.h5", u=u, t=T).manifest.fields == (
        "velocity_x",
        "velocity_y",
        "particles",
        "force_x",
        "force_y",
    )


def well(**arrays):
    """Each array comes with its attributes, and replaces any of its name."""
    formats.well(Path("set.hdf5"))
    with h5py.File("set.hdf5", "a") as file:
        file["t0_fields"].attrs["field_names"] = []
        for key, (values, attributes) in arrays.items():
            group, _, name = key.partition("__")
            file[group].pop(name, None)
            file[group].create_dataset(name, data=values).attrs.update(attributes)
            if group.endswith("fields"):
                file[group].attrs["field_names"] = [name]
    return "set.hdf5"


@pytest.mark.parametrize("index", [np.s_[:, :, 0], np.s_[:, :, :1]])
def test_a_well_field_that_does_not_vary_along_a_side(imported, index):
    path = well(t0_fields__depth=(U[index][..., 0], {"dim_varying": [False, True]}))
    imported(path, u=np.concatenate([np.broadcast_to(U[:, :, :1, :, :1], (5, 4, 6, 7, 1)), U], -1))


@pytest.mark.parametrize("shape", [(2, 2), (4,)])
def test_a_well_tensor(imported, shape):
    tensor = np.concatenate([2 * U, 3 * U], -1)
    store = imported(well(t2_fields__D=(tensor.reshape(5, 4, 6, 7, *shape), {})), u=np.concatenate([U, tensor], -1))
    assert store.manifest.fields[2:] == ("D_x_x", "D_x_y", "D_y_x", "D_y_y")


def test_well_scalars_that_are_not_listed(imported):
    path = well(
        scalars__c=(MU[:, 1], {"sample_varying": True}), scalars__d=(3.0, {}), scalars__e=(T, {"time_varying": True})
    )
    assert imported(path, u=U, mu=np.c_[MU[:, 0], [7] * 5, MU[:, 1]]).manifest.parameters == ("a", "b", "c")
    assert "the scalar e changes in time" in imported.log


def test_well_coordinates_for_each_trajectory(imported):
    path = well(dimensions__x=(np.tile(X, (5, 1)), {"sample_varying": True}))
    assert imported(path, u=U).manifest.extent == ((0, 1), (-1, 2))


def test_well_grids_that_differ_need_a_reference(imported, refused):
    path = well(dimensions__x=(np.outer(range(1, 6), X), {"sample_varying": True}))
    assert "add --coords" in refused(path)
    assert imported(path, "--coords", path, u=U).manifest.extent == ((0, 1), (-1, 2))
