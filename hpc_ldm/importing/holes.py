"""Points that hold no value at any time of any run, such as land or a solid. They are left out."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from hpc_ldm.data.geometry import Geometry
from hpc_ldm.data.topology import Topology
from hpc_ldm.importing.arrays import is_never_stored
from hpc_ldm.importing.lazy_trajectories import LazyTrajectories

log = logging.getLogger(__name__)


def without_holes(trajectories: LazyTrajectories) -> LazyTrajectories:
    """Reads the runs until one has no such point. That is usually the first, which is then kept for the next read."""
    is_masked = np.ones((trajectories.node_count, len(trajectories.fields)), bool)
    stream = trajectories.snapshots()
    held: list[np.ndarray] = []
    count = 0
    while count < len(trajectories.lengths) and is_masked.any():
        held.clear()
        held.append(next(stream))
        is_masked = _always_masked(held[0], is_masked)
        count += 1
    whole = trajectories if count > 1 else _starting_with(trajectories, held, stream)
    is_hole = np.asarray(is_masked.any(1))
    kept = np.flatnonzero(~is_hole)
    if not is_hole.any() or len(kept) < 2:
        return whole
    fields = ", ".join(name for name, column in zip(trajectories.fields, is_masked.T, strict=True) if column.any())
    place = np.unravel_index(is_hole.argmax(), tuple(trajectories.space.values()))
    log.warning(
        "%s: %d of %d points are masked or NaN at all times in %s, the first at %s. They are left out, as "
        "holes in a mesh.",
        *(trajectories.origins[0], is_hole.sum(), len(is_hole), fields),
        ", ".join(f"{axis} {number}" for axis, number in zip(trajectories.space, place, strict=True)),
    )
    return whole.at_nodes(kept, _geometry_of(trajectories, kept))


def _always_masked(u: np.ndarray, is_masked: np.ndarray) -> np.ndarray:
    for snapshot in u:
        values = snapshot.reshape(is_masked.shape)
        is_masked = is_masked & np.isnan(values)
        if not is_masked.any():
            break
        is_masked &= ~is_never_stored(values)
    return is_masked


def _starting_with(
    trajectories: LazyTrajectories, held: list[np.ndarray], rest: Iterator[np.ndarray]
) -> LazyTrajectories:
    def read(indices: Sequence[int]) -> Iterator[np.ndarray]:
        if held and list(indices) == list(range(len(trajectories.lengths))):
            yield held.pop()
            yield from rest
        else:
            held.clear()
            yield from trajectories.read(indices)

    return replace(trajectories, read=read)


def _geometry_of(trajectories: LazyTrajectories, kept: np.ndarray) -> Geometry:
    geometry = trajectories.geometry
    sides = list(trajectories.space.values())
    coords = geometry.places(sides)
    topology = Topology.of_grid(sides) if geometry.coords is None else geometry.typed_cells()
    numbers = np.full(len(coords), -1)
    numbers[kept] = np.arange(len(kept))
    if topology:
        topology = topology.take(kept) if geometry.is_in_cells else topology.renumbered(numbers)
    return Geometry.of_nodes(coords[kept], f"{trajectories.origins[0]}: the points").with_topology(topology)
