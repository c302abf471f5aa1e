"""The Well's HDF5 layout."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from hpc_ldm.config.schema import AXES
from hpc_ldm.data.trajectory import real_array
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.importing.coordinates import geometry_of_lines
from hpc_ldm.importing.file_refs import reading
from hpc_ldm.importing.lazy_trajectories import LazyTrajectories, check_size, concat_fields, real
from hpc_ldm.importing.readers.base import TrajectoryReader
from hpc_ldm.importing.readers.layout import LayoutFile


def _words(values: Any) -> list[str]:
    return [value.decode() if isinstance(value, bytes) else str(value) for value in np.atleast_1d(values)]


def _read(file: LayoutFile) -> LazyTrajectories:
    root = file.attributes()
    t = file.numbers("dimensions/time")
    count = int(root["n_trajectories"])
    directions = _words(file.attributes("dimensions")["spatial_dims"])
    lines = [file.numbers(f"dimensions/{name}") for name in directions]
    space = dict(zip(AXES[: len(lines)], map(len, lines), strict=True))
    check_size(file.path, count, t.shape[-1], math.prod(space.values()), 1)
    parts = [
        _read_field(file, f"t{order}_fields/{name}", (count, t.shape[-1]), space, [directions] * order)
        for order in range(3)
        for name in _words(file.attributes(f"t{order}_fields").get("field_names", []))
    ]
    if not parts:
        raise HpcLdmError(f"{file.path} lists no field in field_names. Write it again.")
    names = _words(root.get("simulation_parameters", []))
    columns = []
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


def _read_field(
    file: LayoutFile, key: str, sizes: tuple[int, int], space: dict[str, int], tensor: list[list[str]]
) -> LazyTrajectories:
    """What does not vary with the sample, the time or a side is stored once, and repeated here."""
    count, times = sizes
    array = file[key]
    varies = file.attributes(key)
    by_sample, by_time = (bool(varies.get(name, True)) for name in ("sample_varying", "time_varying"))
    shape = (times, *space.values(), *map(len, tensor))
    full = shape if by_time else shape[1:]
    if by_sample:
        full = (count, *full)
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
                yield real(u, origin)

    return LazyTrajectories("The Well", origins, [times] * count, space, tuple(fields), snapshots)


THE_WELL = TrajectoryReader(
    name="The Well",
    notes="It holds its parameters, times and coordinates.",
    recognises=lambda file: "dimensions/time" in file.layout,
    read=lambda file: _read(LayoutFile(file)),
)
