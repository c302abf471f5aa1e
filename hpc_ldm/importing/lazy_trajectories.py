"""Simulations that have been found in files, and not yet read."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import numpy as np

from hpc_ldm.data.geometry import Geometry
from hpc_ldm.data.trajectory import LARGEST_TRAJECTORY, MOST_NODES, MOST_TRAJECTORIES
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.machine import require_memory

_COPIES = 4  # A trajectory is held this often in float64 on its way to a shard.


@dataclass(frozen=True)
class LazyTrajectories:
    """Trajectories whose shapes and names are known at once, and whose snapshots are read on demand."""

    kind: str  # This says how the files were understood.
    origins: Sequence[str]  # Messages name each trajectory by its origin.
    lengths: Sequence[int]
    space: dict[str, int]
    fields: tuple[str, ...]
    snapshots: Callable[[], Iterator[np.ndarray]]  # It yields each trajectory's (time, *space, field).
    times: Sequence[np.ndarray] | None = None
    mu: np.ndarray | None = None  # (trajectory, parameter)
    parameters: tuple[str, ...] | None = None
    geometry: Geometry = field(default_factory=Geometry)
    # It names the file of a trajectory, a time and a field, where that is not the trajectory's origin.
    locate: Callable[[int, int, int], str] | None = None

    def origin_of(self, trajectory: int, time: int, field: int) -> str:
        return self.locate(trajectory, time, field) if self.locate else self.origins[trajectory]

    @property
    def snapshot_size(self) -> int:
        return math.prod(self.space.values()) * len(self.fields)


def check_size(name: object, trajectories: int, times: int, nodes: int, fields: int) -> None:
    """Refuses sizes beyond the limits, before anything of that size is made."""
    size = times * nodes * fields
    if trajectories > MOST_TRAJECTORIES or nodes > MOST_NODES or 4 * size > LARGEST_TRAJECTORY or fields > 1024:
        raise HpcLdmError(
            f"{name} declares {trajectories:,} trajectories of {times:,} times, {nodes:,} nodes and {fields:,} fields. "
            f"The limits are {MOST_TRAJECTORIES:,} trajectories, each of {LARGEST_TRAJECTORY >> 30} GiB as float32, "
            f"{MOST_NODES:,} nodes and 1,024 fields. Check --axes, or thin the data out."
        )
    require_memory(8 * _COPIES * size, f"A trajectory of {name}", "Cut it into shorter ones.")


def real(u: np.ndarray, origin: str) -> np.ndarray:
    if u.dtype.kind not in "fiub":
        raise HpcLdmError(f"{origin} holds values of type {u.dtype}. Save real numbers, such as two fields for them.")
    return u


def concat_trajectories(parts: Sequence[LazyTrajectories]) -> LazyTrajectories:
    """Concatenates along the trajectory axis."""
    first = parts[0]
    _require_equal(parts, "space", "fields", "parameters", "coordinates")
    times = [part.times for part in parts]
    mu = [part.mu for part in parts]
    places = [(part, index) for part in parts for index in range(len(part.lengths))]
    return replace(
        first,
        origins=[origin for part in parts for origin in part.origins],
        lengths=[length for part in parts for length in part.lengths],
        snapshots=lambda: chain.from_iterable(part.snapshots() for part in parts),
        times=None if any(t is None for t in times) else [t for some in times for t in some or ()],
        mu=None if any(rows is None for rows in mu) else np.concatenate(mu),  # type: ignore[arg-type]
        locate=lambda trajectory, time, field: places[trajectory][0].origin_of(places[trajectory][1], time, field),
    )


def concat_fields(parts: Sequence[LazyTrajectories]) -> LazyTrajectories:
    """Concatenates along the field axis."""
    _require_equal(parts, "space", "numbers of snapshots", "times", "coordinates")
    places = [(part, index) for part in parts for index in range(len(part.fields))]
    return replace(
        parts[0],
        locate=lambda trajectory, time, field: places[field][0].origin_of(trajectory, time, places[field][1]),
        fields=tuple(name for part in parts for name in part.fields),
        snapshots=lambda: (np.concatenate(u, -1) for u in zip(*(part.snapshots() for part in parts), strict=True)),
    )


def _facts(trajectories: LazyTrajectories) -> dict[str, Any]:
    geometry = trajectories.geometry
    return {
        "space": trajectories.space,
        "fields": trajectories.fields,
        "parameters": trajectories.parameters
        if trajectories.mu is None
        else trajectories.parameters or trajectories.mu.shape[1],
        "numbers of snapshots": list(trajectories.lengths),
        "times": trajectories.times and np.concatenate(trajectories.times),
        "coordinates": geometry.extent if geometry.coords is None else geometry.coords,
    }


def _require_equal(parts: Sequence[LazyTrajectories], *aspects: str) -> None:
    expected = _facts(parts[0])
    for part in parts[1:]:
        for aspect, found in _facts(part).items():
            if aspect in aspects and not np.array_equal(found, expected[aspect]):
                values = "" if isinstance(found, np.ndarray) else f": {found!s:.100} against {expected[aspect]!s:.100}"
                raise HpcLdmError(
                    f"{part.origins[0]} and {parts[0].origins[0]} differ in their {aspect}{values}. "
                    "Import only files that agree."
                )
