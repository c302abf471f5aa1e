"""The HDF5 layouts of pdegen, PDEBench and The Well, which describe themselves."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpc_ldm.config.schema import AXES
from hpc_ldm.data.trajectory import check_times, real_array
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.importing.arrays import Array, open_hdf5, select
from hpc_ldm.importing.axes import parse_axes, sized
from hpc_ldm.importing.coordinates import geometry_of_lines, geometry_of_tables
from hpc_ldm.importing.file_refs import FileRef, in_natural_order, reading
from hpc_ldm.importing.lazy_trajectories import LazyTrajectories, check_size, concat_fields, concat_trajectories, finite
from hpc_ldm.importing.plain import trajectories_in
from hpc_ldm.importing.tables import table_of


class _File:
    def __init__(self, path: Path, arrays: dict[str, Array]) -> None:
        self.path, self.arrays = path, arrays

    def __getitem__(self, key: str) -> Array:
        return select(FileRef(self.path, key), self.arrays)[0]

    def numbers(self, key: str) -> np.ndarray:
        return real_array(self[key].whole(), f"{self.path}:{key}", np.float64)

    def trajectories(self, key: str, axes: str, stem: str = "u") -> LazyTrajectories:
        return trajectories_in(self[key], sized(parse_axes(axes), self[key].shape, {}, {}, self[key].ref), stem)

    def attributes(self, key: str = "/") -> dict[str, Any]:
        with open_hdf5(self.path) as file:
            return dict(file[key].attrs) if key in file else {}

    def timed(self, trajectories: LazyTrajectories, t: np.ndarray, key: str) -> LazyTrajectories:
        """t is (time,) or (trajectory, time)."""
        if t.shape not in ((trajectories.lengths[0],), (len(trajectories.lengths), trajectories.lengths[0])):
            raise HpcLdmError(
                f"{self.path}:{key} has {t.shape} times for {trajectories.lengths[0]} snapshots. Write it again."
            )
        for row in np.atleast_2d(t):
            check_times(row, f"{self.path}:{key}")
        return replace(trajectories, times=list(np.broadcast_to(t, (len(trajectories.lengths), t.shape[-1]))))


def read_collection(path: Path, arrays: dict[str, Array]) -> LazyTrajectories | None:
    file = _File(path, arrays)
    with reading(path):
        if "dimensions/time" in arrays:
            return _well(file)
        if "x-coordinate" in arrays and "t-coordinate" in arrays:
            return _pdebench_tensors(file)
        if samples := [key[:-5] for key in arrays if key.endswith("/data") and f"{key[:-5]}/grid/t" in arrays]:
            return concat_trajectories([_pdebench_sample(file, group) for group in in_natural_order(samples)])
        if "S" in arrays and "P" in arrays and len(arrays["P"].shape) == 3:
            return _pdegen(file)
    return None


def _pdegen(file: _File) -> LazyTrajectories:
    trajectories, labels = (
        file.trajectories("S", "trajectory time node" + " field" * (len(file["S"].shape) == 4)),
        file.numbers("P"),
    )
    trajectories = replace(file.timed(trajectories, labels[..., -1], "P"), kind="pdegen", mu=labels[:, 0, :-1])
    if (changes := np.argwhere(labels[..., :-1] != labels[:, :1, :-1])).size:
        raise HpcLdmError(f"{file.path}:P changes a parameter within a trajectory, at {changes[0]}. Keep it constant.")
    if "coords" not in file.arrays:
        return trajectories
    coords = table_of(file["coords"].whole(), file["coords"].ref)
    return replace(trajectories, geometry=geometry_of_tables([coords], trajectories.space))


def _pdebench_tensors(file: _File) -> LazyTrajectories:
    sides = [axis for axis in AXES if f"{axis}-coordinate" in file.arrays]
    keys = [key for key, array in file.arrays.items() if len(array.shape) == 2 + len(sides)] or ["tensor"]
    axes = " ".join(["trajectory time", *sides])
    trajectories = concat_fields([file.trajectories(key, axes, "u" if key == "tensor" else key) for key in keys])
    t = file.numbers("t-coordinate")
    trajectories = file.timed(trajectories, t[:-1] if len(t) == trajectories.lengths[0] + 1 else t, "t-coordinate")
    given = {name: np.asarray(value) for name, value in file.attributes().items()}
    given = {name: value for name, value in given.items() if value.size == 1 and value.dtype.kind in "fiu"}
    mu = real_array([value.item() for value in given.values()], f"{file.path}: the attributes", np.float64)
    lines = [file.numbers(f"{axis}-coordinate") for axis in sides]
    return replace(
        trajectories,
        kind="PDEBench, one file for each parameter",
        mu=np.tile(mu, (len(trajectories.lengths), 1)),
        parameters=tuple(given),
        geometry=geometry_of_lines(lines, list(trajectories.space.values()), file.path),
    )


def _pdebench_sample(file: _File, group: str) -> LazyTrajectories:
    sides = [axis for axis in AXES if f"{group}/grid/{axis}" in file.arrays]
    axes = " ".join(["time", *reversed(sides), "field"])
    trajectories = file.timed(
        file.trajectories(f"{group}/data", axes), file.numbers(f"{group}/grid/t"), f"{group}/grid/t"
    )
    lines = [file.numbers(f"{group}/grid/{axis}") for axis in sides]
    geometry = geometry_of_lines(lines, list(trajectories.space.values()), f"{file.path}:{group}")
    return replace(trajectories, kind=f'PDEBench, a group for each sample with the axes "{axes}"', geometry=geometry)


def _words(values: Any) -> list[str]:
    return [value.decode() if isinstance(value, bytes) else str(value) for value in np.atleast_1d(values)]


def _well(file: _File) -> LazyTrajectories:
    root, t = file.attributes(), file.numbers("dimensions/time")
    count, directions = int(root["n_trajectories"]), _words(file.attributes("dimensions")["spatial_dims"])
    lines = [file.numbers(f"dimensions/{name}") for name in directions]
    space = dict(zip(AXES[: len(lines)], map(len, lines), strict=True))
    check_size(file.path, count, t.shape[-1], math.prod(space.values()), 1)
    parts = [
        _well_field(file, f"t{order}_fields/{name}", (count, t.shape[-1]), space, [directions] * order)
        for order in range(3)
        for name in _words(file.attributes(f"t{order}_fields").get("field_names", []))
    ]
    if not parts:
        raise HpcLdmError(f"{file.path} lists no field in field_names. Write it again.")
    names, columns = _words(root.get("simulation_parameters", [])), []
    for name in names:
        key = f"scalars/{name}"
        values = file.numbers(key) if key in file.arrays else real_array(root[name], f"{file.path}: {name}", np.float64)
        if file.attributes(key).get("time_varying") or values.size not in (1, count):
            raise HpcLdmError(f"{file.path}: the parameter {name} must have one value for each trajectory.")
        columns.append(np.broadcast_to(values.ravel(), count))
    return replace(
        file.timed(concat_fields(parts), t, "dimensions/time"),
        mu=np.reshape(columns, (len(names), count)).T,
        parameters=tuple(names),
        geometry=geometry_of_lines(lines, list(space.values()), file.path),
    )


def _well_field(
    file: _File, key: str, sizes: tuple[int, int], space: dict[str, int], tensor: list[list[str]]
) -> LazyTrajectories:
    """What does not vary with the sample, the time or a side is stored once, and repeated here."""
    (count, times), array, varies = sizes, file[key], file.attributes(key)
    by_sample, by_time = (bool(varies.get(name, True)) for name in ("sample_varying", "time_varying"))
    shape = (times, *space.values(), *map(len, tensor))
    full = (count,) * by_sample + shape[not by_time :]
    if len(array.shape) != len(full) or any(
        size not in (1, wanted) for size, wanted in zip(array.shape, full, strict=True)
    ):
        raise HpcLdmError(f"{array.ref} has shape {array.shape}, but the file's dimensions make it {full}.")
    fields = [key.partition("/")[2]]
    for directions in tensor:
        fields = [f"{name}_{direction}" for name in fields for direction in directions]
    origins = [f"{array.ref}, trajectory {index}" for index in range(count)]

    def snapshots() -> Iterator[np.ndarray]:
        with reading(array.ref), array.opened() as values:
            for index, origin in enumerate(origins):
                u = np.broadcast_to(values[index if by_sample else ()], shape).reshape(times, *space.values(), -1)
                yield finite(u, origin, ["time", *space, "field"])

    return LazyTrajectories("The Well", origins, [times] * count, space, tuple(fields), snapshots)
