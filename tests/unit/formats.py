"""Writes one small set of simulations in each layout that `import` reads."""

import h5py
import meshio
import numpy as np
import scipy.io

RANDOM = np.random.default_rng(0)
U = RANDOM.standard_normal((5, 4, 6, 7, 2)).astype(np.float32)  # trajectory, time, x, y, field
MU = RANDOM.uniform(1, 2, (5, 3))
T = np.array([0.5, 1, 2, 2.25])
X = np.linspace(0, 1, 6)
Y = np.linspace(-1, 2, 7)
POINTS = np.stack(np.meshgrid(X, Y, [0.0], indexing="ij"), -1).reshape(-1, 3)
TRIANGLES = np.array([[0, 7, 8], [0, 8, 1], [33, 40, 41]])
AT_NODES = U.reshape(5, 4, 42, 2)


def save(path, **arrays):
    """By the suffix, and .mat73 stands for MATLAB 7.3."""
    if path.suffix == ".npy":
        np.save(path, *arrays.values())
    elif path.suffix == ".npz":
        np.savez_compressed(path, **arrays)
    elif path.suffix == ".mat":
        scipy.io.savemat(path, arrays)
    else:
        is_matlab = path.suffix == ".mat73"
        with h5py.File(path, "w", userblock_size=512 if is_matlab else 0) as file:
            file.update({key: np.atleast_2d(values).T if is_matlab else values for key, values in arrays.items()})
        if is_matlab:
            with path.open("r+b") as file:
                file.write(b"MATLAB 7.3 MAT-file")
    return path if path.suffix == ".npy" else f"{path}:{next(iter(arrays))}"


def labels():
    """(trajectory, time, parameters and time)"""
    return np.concatenate([np.repeat(MU[:, None], len(T), 1), np.broadcast_to(T[:, None], (len(MU), len(T), 1))], -1)


def snapshot_matrix():
    return AT_NODES.transpose(3, 2, 0, 1).reshape(84, 20)


def pdebench_line(path, index):
    save(path, **{"tensor": U[index : index + 1, :, :, 0, 0], "x-coordinate": X, "t-coordinate": [*T, 3]})
    with h5py.File(path, "a") as file:
        file.attrs["Nu"] = MU[index, 0]


def pdebench_plane(path):
    keys = ("data", "grid/x", "grid/y", "grid/t")
    samples = (
        {f"{i:04}/{k}": v for k, v in zip(keys, (u.swapaxes(1, 2), X, Y, T), strict=True)} for i, u in enumerate(U)
    )
    save(path, **{key: values for sample in samples for key, values in sample.items()})


def well(path):
    arrays = {"dimensions/time": T, "dimensions/x": X, "dimensions/y": Y, "scalars/a": MU[:, 0], "scalars/b": 7.0}
    save(path, **arrays, **{"t0_fields/depth": U[0, 0, :, :1, 0], "t1_fields/flow": U})
    with h5py.File(path, "a") as file:
        file.attrs.update(simulation_parameters=["a", "b"], n_spatial_dims=2, n_trajectories=5, grid_type="cartesian")
        file["dimensions"].attrs["spatial_dims"] = ["x", "y"]
        file["t0_fields"].attrs["field_names"] = ["depth"]
        file["t1_fields"].attrs["field_names"] = ["flow"]
        file.create_group("t2_fields").attrs["field_names"] = []
        file["t0_fields/depth"].attrs.update(sample_varying=False, time_varying=False)


def pvd(path, u, in_cells=False):
    entries = []
    for step, (time, values) in enumerate(zip(T, u, strict=True)):
        data = {"cell_data": {"flow": [values[:3]]}} if in_cells else {"point_data": {"flow": values}}
        meshio.write_points_cells(path.with_name(f"{path.stem}_{step}.vtu"), POINTS, {"triangle": TRIANGLES}, **data)
        entries.append(f'<DataSet timestep="{time}" file="{path.stem}_{step}.vtu"/>')
    path.write_text(f'<VTKFile type="Collection"><Collection>{"".join(entries)}</Collection></VTKFile>')


def xdmf(path, u):
    """meshio puts the HDF5 file in the working directory."""
    with meshio.xdmf.TimeSeriesWriter(path) as writer:
        writer.write_points_cells(POINTS, {"triangle": TRIANGLES})
        for time, values in zip(T, u, strict=True):
            writer.write_data(time, point_data={"flow": values})


def dolfinx(path, u):
    """The mesh, then a collection for each field."""

    def item(values):
        return f'<DataItem Dimensions="{len(values)} {values[0].size}">{" ".join(map(str, values.ravel()))}</DataItem>'

    text = f"<Grid><Topology>{item(TRIANGLES)}</Topology>"
    text += f'<Geometry GeometryType="XY">{item(POINTS[:, :2])}</Geometry></Grid>'
    for name, field in zip(("flow_x", "flow_y"), u.transpose(2, 0, 1), strict=True):
        steps = (
            f'<Grid><Time Value="{time}"/><Attribute Name="{name}">{item(values)}</Attribute></Grid>'
            for time, values in zip(T, field, strict=True)
        )
        text += f'<Grid GridType="Collection" CollectionType="Temporal">{"".join(steps)}</Grid>'
    path.write_text(f"<Xdmf><Domain>{text}</Domain></Xdmf>")
