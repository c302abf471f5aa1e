"""The Well's HDF5 layout."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hpc_ldm.config.schema import AXES
from hpc_ldm.data.trajectory import real_array
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.importing.chunks import opened_for
from hpc_ldm.importing.coordinates import geometry_of_lines
from hpc_ldm.importing.file_refs import reading
from hpc_ldm.importing.lazy_trajectories import LazyTrajectories, check_size, concat_fields, real
from hpc_ldm.importing.readers.base import TrajectoryReader
from hpc_ldm.importing.readers.layout import LayoutFile

log = logging.getLogger(__name__)


def _words(values: Any) -> list[str]:
    return [value.decode() if isinstance(value, bytes) else str(value) for value in np.atleast_1d(values)]


def _read(file: LayoutFile) -> list[LazyTrajectories]:
    root = file.attributes()
    t = file.numbers("dimensions/time")
    count = int(root["n_trajectories"])
    directions = _words(file.attributes("dimensions")["spatial_dims"])
    lines = [np.atleast_2d(file.numbers(f"dimensions/{name}")) for name in directions]  # (1 or trajectory, point)
    space = dict(zip(AXES[: len(lines)], (line.shape[-1] for line in lines), strict=True))
    check_size(file.path, count, t.shape[-1], math.prod(space.values()), 1)
    if any(file.attributes(f"dimensions/{name}").get("time_varying") for name in directions):
        raise HpcLdmError(f"The grid of {file.path} moves in time. Import a field as FILE:KEY, with --axes.")
    parts = [
        _read_field(file, f"t{order}_fields/{name}", (count, t.shape[-1]), space, [directions] * order)
        for order in range(3)
        for name in _words(file.attributes(f"t{order}_fields").get("field_names", []))
    ]
    if not parts:
        raise HpcLdmError(f"{file.path} lists no field in field_names. Import an array as FILE:KEY, with --axes.")
    listed = _words(root.get("simulation_parameters", []))
    scalars = _scalars(file, listed, count)
    names = [name for name in scalars if name in listed or file.attributes(f"scalars/{name}").get("sample_varying")]
    whole = replace(
        file.timed(concat_fields(parts), t, "dimensions/time"),
        mu=np.reshape([scalars[name] for name in names], (len(names), count)).T,
        parameters=tuple(names),
        settings=[{name: float(values[index]) for name, values in scalars.items()} for index in range(count)],
    )
    if all((line == line[:1]).all() for line in lines):
        return [
            replace(whole, geometry=geometry_of_lines([line[0] for line in lines], list(space.values()), file.path))
        ]
    grids = ([line[index % len(line)] for line in lines] for index in range(count))
    return [
        replace(whole.only([index]), geometry=geometry_of_lines(grid, list(space.values()), file.path))
        for index, grid in enumerate(grids)
    ]


def _scalars(file: LayoutFile, listed: list[str], count: int) -> dict[str, np.ndarray]:
    """Reads each trajectory's value of the listed parameters, and of the other scalars."""
    root = file.attributes()
    stored = [key.removeprefix("scalars/") for key in file.arrays if key.startswith("scalars/")]
    scalars = {}
    for name in dict.fromkeys([*listed, *stored]):
        key = f"scalars/{name}"
        if name not in stored and np.asarray(root.get(name, "")).dtype.kind not in "fiub":
            log.warning("%s: the parameter %s is no number, and is left out.", file.path, name)
            continue
        values = file.numbers(key) if name in stored else real_array(root[name], f"{file.path}: {name}", np.float64)
        if file.attributes(key).get("time_varying"):
            if np.ptp(values, axis=-1).any():
                log.warning("%s: the scalar %s changes in time, and is left out.", file.path, name)
                continue
            values = values[..., 0]
        if values.size not in (1, count):
            raise HpcLdmError(f"{file.path}: the scalar {name} must have one value for each trajectory.")
        scalars[name] = np.broadcast_to(values.ravel(), count)
    return scalars


def _read_field(
    file: LayoutFile, key: str, sizes: tuple[int, int], space: dict[str, int], tensor: list[list[str]]
) -> LazyTrajectories:
    """What does not vary with the sample, the time or a side is stored once, and repeated here.

    Such a side is absent, or has the length one. A tensor has two axes, or one for both.
    """
    count, times = sizes
    array = file[key]
    varies = file.attributes(key)
    by_sample, by_time = (bool(varies.get(name, True)) for name in ("sample_varying", "time_varying"))
    by_side = np.broadcast_to(varies.get("dim_varying", True), len(space)).astype(bool)
    leading = [size for size, is_stored in ((count, by_sample), (times, by_time)) if is_stored]
    components = [len(directions) for directions in tensor]
    stored = list(array.shape[len(leading) :])
    if components[1:] and stored[-1:] == [math.prod(components)] and stored[-2:] != components:
        stored[-1:] = components
    sides = stored[: len(stored) - len(components)]
    if len(sides) == by_side.sum():
        remaining = iter(sides)
        sides = [next(remaining) if is_varied else 1 for is_varied in by_side]
    found = [*array.shape[: len(leading)], *sides, *stored[len(stored) - len(components) :]]
    full = [*leading, *space.values(), *components]
    if len(found) != len(full) or any(size not in (1, wanted) for size, wanted in zip(found, full, strict=True)):
        raise HpcLdmError(
            f"{array.ref} has shape {array.shape}, but the file's dimensions make it {tuple(full)}. Import the other "
            "arrays as FILE:KEY, with --axes."
        )
    fields = [key.partition("/")[2]]
    for directions in tensor:
        fields = [f"{name}_{direction}" for name in fields for direction in directions]
    origins = [f"{array.ref}, trajectory {index}" for index in range(count)]

    def read(indices: Sequence[int]) -> Iterator[np.ndarray]:
        with reading(array.ref), opened_for(array, [0] if by_sample else [], len(indices)) as values:
            for index in indices:
                u = np.reshape(values[index % found[0] if by_sample else ()], found[1:] if by_sample else found)
                u = np.broadcast_to(u, (times, *space.values(), *components))
                yield real(u.reshape(times, *space.values(), -1), origins[index])

    return LazyTrajectories("The Well", origins, [times] * count, space, tuple(fields), read)


THE_WELL = TrajectoryReader(
    name="The Well",
    notes="Its parameters are those that it lists, and the other scalars that differ among the trajectories.",
    recognises=lambda file: "dimensions/time" in file.layout,
    read=lambda file: _read(LayoutFile(file)),
)
