"""A time series of meshes, as FEniCS writes and ParaView reads it. One series is one trajectory."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hpc_ldm.config.schema import AXES
from hpc_ldm.data.geometry import Geometry
from hpc_ldm.data.names import numbered
from hpc_ldm.data.trajectory import check_times, real_array
from hpc_ldm.errors import HpcLdmError, suggestion
from hpc_ldm.importing.file_refs import FileRef
from hpc_ldm.importing.lazy_trajectories import LazyTrajectories, check_size, real

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Frame:
    """One time step of a series: its mesh, and the values at its nodes and in its cells."""

    origin: str
    points: np.ndarray
    cells: Sequence[np.ndarray]  # Each shape has a block (cell, corner).
    at_nodes: dict[str, np.ndarray]
    at_cells: dict[str, np.ndarray]


Frames = Sequence[Callable[[], Frame]]


def series_of(ref: FileRef, kind: str, frames: Frames, t: np.ndarray | None) -> LazyTrajectories:
    """The key picks one field. Values in the cells count only where the nodes have none."""
    if not frames:
        raise HpcLdmError(f"{ref.path} has no time steps. Give a time series.")
    if t is not None:
        check_times(real_array(t, f"{ref.path}: the time", np.float64), f"The time in {ref.path}")
    first = frames[0]()
    in_cells = ref.key not in first.at_nodes if ref.key else not first.at_nodes
    stored = first.at_cells if in_cells else first.at_nodes
    if not stored or (ref.key and ref.key not in stored):
        hint = suggestion(ref.key, {**first.at_nodes, **first.at_cells}) if ref.key else "Save one."
        wanted = f"field {ref.key!r}" if ref.key else "field"
        raise HpcLdmError(f"{first.origin} has no {wanted}. {hint}")
    if first.at_cells and not (in_cells or ref.key):
        log.warning("%s: the values in cells (%s) are left out.", ref, ", ".join(first.at_cells))
    if in_cells and sum(map(len, first.cells)) != len(next(iter(stored.values()))):
        raise HpcLdmError(f"{first.origin} has values in cells whose shapes cannot be read. Save them at the nodes.")
    coords = np.concatenate([first.points[block].mean(1) for block in first.cells]) if in_cells else first.points
    cells = None if in_cells or not first.cells else max(first.cells, key=np.size).astype(np.int64)
    sizes = {name: stored[name].size // len(coords) for name in ([ref.key] if ref.key else stored)}
    fields = tuple(component for name, size in sizes.items() for component in _components(name, size))
    check_size(ref, 1, len(frames), len(coords), len(fields))

    def snapshot(frame: Frame) -> np.ndarray:
        if not np.array_equal(frame.points, first.points):
            raise HpcLdmError(f"{frame.origin} has other nodes than {first.origin}. Save every step on one mesh.")
        values = frame.at_cells if in_cells else frame.at_nodes
        for name, size in sizes.items():
            if name not in values or len(values[name]) != len(coords) or values[name].size != size * len(coords):
                raise HpcLdmError(f"{frame.origin} lacks {len(coords)} x {size} values of {name!r}. Write it again.")
        columns = [values[name].reshape(len(coords), -1) for name in sizes]
        return real(np.hstack(columns), frame.origin)

    def snapshots() -> Iterator[np.ndarray]:
        yield np.stack([snapshot(frame()) for frame in frames])

    geometry = Geometry.of_nodes(coords, f"{first.origin}: the points", cells)
    if in_cells:
        kind += ", at the cells' centres"
    times = None if t is None else [t]
    return LazyTrajectories(
        kind,
        [str(ref)],
        [len(frames)],
        {"node": len(coords)},
        fields,
        snapshots,
        times,
        geometry=geometry,
        locate=lambda _, time, __: frames[time]().origin,
    )


def _components(name: str, count: int) -> tuple[str, ...]:
    return tuple(f"{name}_{axis}" for axis in AXES[:count]) if 1 < count <= len(AXES) else numbered(name, count)
