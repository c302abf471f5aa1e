"""Simulations that have been found in files, and not yet read."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from hpc_ldm.data.geometry import Geometry
from hpc_ldm.data.trajectory import LARGEST_TRAJECTORY, MOST_NODES, MOST_TRAJECTORIES
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.importing.time_units import TimeUnit
from hpc_ldm.machine import require_memory

_BYTES_A_VALUE = 24  # A trajectory is held in float64 and in float32, and once more while it is put in order.


@dataclass(frozen=True)
class LazyTrajectories:
    """Trajectories whose shapes and names are known at once, and whose snapshots are read on demand."""

    kind: str  # This says how the files were understood.
    origins: Sequence[str]  # Messages name each trajectory by its origin.
    lengths: Sequence[int]
    space: dict[str, int]
    fields: tuple[str, ...]
    read: Callable[[Sequence[int]], Iterator[np.ndarray]]  # It yields these trajectories' (time, *space, field).
    times: Sequence[np.ndarray] | None = None
    mu: np.ndarray | None = None  # (trajectory, parameter)
    parameters: tuple[str, ...] | None = None
    geometry: Geometry = field(default_factory=Geometry)
    # It names the file of a trajectory, a time and a field, where that is not the trajectory's origin.
    locate: Callable[[int, int, int], str] | None = None
    time_unit: TimeUnit | None = None
    # Each trajectory may have named numbers beside it. Those that differ among all the trajectories are parameters.
    settings: Sequence[Mapping[str, float]] | None = None
    generic_fields: tuple[str, ...] | None = None  # These names stand in where the files' own mean nothing.
    inputs: Sequence[np.ndarray] | None = None  # Each trajectory may have (time, input), with at least its times.
    input_names: tuple[str, ...] | None = None

    def snapshots(self) -> Iterator[np.ndarray]:
        return self.read(range(len(self.lengths)))

    def times_of(self, trajectory: int) -> np.ndarray:
        """Without times, the snapshots are at 0, 1, 2 and so on."""
        return np.arange(float(self.lengths[trajectory])) if self.times is None else self.times[trajectory]

    def origin_of(self, trajectory: int, time: int, field: int) -> str:
        return self.locate(trajectory, time, field) if self.locate else self.origins[trajectory]

    @property
    def node_count(self) -> int:
        return math.prod(self.space.values())

    @property
    def snapshot_size(self) -> int:
        return self.node_count * len(self.fields)

    def only(self, kept: Sequence[int]) -> "LazyTrajectories":
        return replace(
            self,
            origins=[self.origins[index] for index in kept],
            lengths=[self.lengths[index] for index in kept],
            read=lambda indices: self.read([kept[index] for index in indices]),
            times=self.times and [self.times[index] for index in kept],
            mu=None if self.mu is None else self.mu[list(kept)],
            locate=lambda trajectory, time, field: self.origin_of(kept[trajectory], time, field),
            settings=self.settings and [self.settings[index] for index in kept],
            inputs=self.inputs and [self.inputs[index] for index in kept],
        )

    def at_nodes(self, nodes: np.ndarray, geometry: Geometry) -> "LazyTrajectories":
        """Keeps these nodes, in this order, as a mesh."""

        def taken(u: np.ndarray) -> np.ndarray:
            return u.reshape(len(u), self.node_count, -1).take(nodes, 1)

        return replace(
            self, space={"node": len(nodes)}, geometry=geometry, read=lambda indices: map(taken, self.read(indices))
        )

    def with_fields(self, names: Sequence[str]) -> "LazyTrajectories":
        """Keeps these fields, in this order."""
        if tuple(names) == self.fields:
            return self
        order = [self.fields.index(name) for name in names]
        return replace(
            self,
            fields=tuple(names),
            read=lambda indices: map(lambda u: u.take(order, -1), self.read(indices)),  # noqa: C417
            locate=lambda trajectory, time, field: self.origin_of(trajectory, time, order[field]),
        )


def check_size(name: object, trajectories: int, times: int, nodes: int, fields: int) -> None:
    """Refuses sizes beyond the limits, before anything of that size is made."""
    size = times * nodes * fields
    if trajectories > MOST_TRAJECTORIES or nodes > MOST_NODES or 4 * size > LARGEST_TRAJECTORY or fields > 1024:
        raise HpcLdmError(
            f"{name} declares {trajectories:,} trajectories of {times:,} times, {nodes:,} nodes and {fields:,} fields. "
            f"The limits are {MOST_TRAJECTORIES:,} trajectories, each of {LARGEST_TRAJECTORY >> 30} GiB as float32, "
            f"{MOST_NODES:,} nodes and 1,024 fields. Check --axes, or thin the data out."
        )
    require_memory(_BYTES_A_VALUE * size, f"A trajectory of {name}", "Cut it into shorter ones.")


def empty_snapshots(length: int, space: Iterable[int], fields: int, dtype: DTypeLike) -> np.ndarray:
    """Makes (time, *space, field), with each field in one piece of memory, where it is filled and checked fastest."""
    return np.moveaxis(np.empty((fields, length, *space), dtype), 0, -1)


def real(u: np.ndarray, origin: str) -> np.ndarray:
    if u.dtype.kind not in "fiub":
        raise HpcLdmError(f"{origin} holds values of type {u.dtype}. Save real numbers, such as two fields for them.")
    return u


def concat_trajectories(parts: Sequence[LazyTrajectories]) -> LazyTrajectories:
    """Concatenates along the trajectory axis. The parts must lie on one mesh."""
    if len(parts) == 1:
        return parts[0]
    require_equal(parts, "space", "fields", "parameters")
    times = [part.times for part in parts]
    mu = [part.mu for part in parts]
    places = [(at, index) for at, part in enumerate(parts) for index in range(len(part.lengths))]

    def read(indices: Sequence[int]) -> Iterator[np.ndarray]:
        for at, group in groupby((places[index] for index in indices), lambda place: place[0]):
            yield from parts[at].read([index for _, index in group])

    return replace(
        parts[0],
        origins=[origin for part in parts for origin in part.origins],
        lengths=[length for part in parts for length in part.lengths],
        read=read,
        times=None if any(t is None for t in times) else [t for some in times for t in some or ()],
        mu=None if any(rows is None for rows in mu) else np.concatenate(mu),  # type: ignore[arg-type]
        locate=lambda trajectory, time, field: parts[places[trajectory][0]].origin_of(
            places[trajectory][1], time, field
        ),
        settings=[one for part in parts for one in part.settings or [{}] * len(part.lengths)],
    )


def concat_fields(parts: Sequence[LazyTrajectories]) -> LazyTrajectories:
    """Concatenates along the field axis. The parts must lie on one mesh."""
    if len(parts) == 1:
        return parts[0]
    require_equal(parts, "space", "numbers of snapshots", "times")
    places = [(part, index) for part in parts for index in range(len(part.fields))]

    def joined(streams: Sequence[Iterator[np.ndarray]]) -> np.ndarray:
        u = None
        at = 0
        for stream in streams:
            own = next(stream)
            u = empty_snapshots(len(own), own.shape[1:-1], len(places), own.dtype) if u is None else u
            u = u.astype(np.result_type(u, own), copy=False)
            u[..., at : at + own.shape[-1]] = own
            at += own.shape[-1]
            del own
        assert u is not None
        return u

    def read(indices: Sequence[int]) -> Iterator[np.ndarray]:
        streams = [part.read(indices) for part in parts]
        for _ in indices:
            yield joined(streams)

    return replace(
        parts[0],
        locate=lambda trajectory, time, field: places[field][0].origin_of(trajectory, time, places[field][1]),
        fields=tuple(name for part in parts for name in part.fields),
        read=read,
    )


def _facts(trajectories: LazyTrajectories) -> dict[str, Any]:
    return {
        "space": trajectories.space,
        "fields": trajectories.fields,
        "parameters": trajectories.parameters
        if trajectories.mu is None
        else trajectories.parameters or trajectories.mu.shape[1],
        "numbers of snapshots": list(trajectories.lengths),
        "times": trajectories.times and np.concatenate(trajectories.times),
    }


def require_equal(parts: Sequence[LazyTrajectories], *aspects: str) -> None:
    expected = _facts(parts[0])
    for part in parts[1:]:
        for aspect, found in _facts(part).items():
            if aspect in aspects and not np.array_equal(found, expected[aspect]):
                values = "" if isinstance(found, np.ndarray) else f": {found!s:.100} against {expected[aspect]!s:.100}"
                raise HpcLdmError(
                    f"{part.origins[0]} and {parts[0].origins[0]} differ in their {aspect}{values}. "
                    "Import only files that agree."
                )
