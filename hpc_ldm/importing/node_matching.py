"""Brings runs onto one mesh. A solver on another number of ranks writes the same nodes in another order."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpc_ldm.data.geometry import Geometry, in_space
from hpc_ldm.data.topology import Topology
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.importing.lazy_trajectories import LazyTrajectories

_SAME_PLACE = 1e-6  # Nodes are the same within this share of the mesh's size, which text and float32 keep.


def are_same_nodes(coords: np.ndarray, wanted: np.ndarray) -> bool:
    if coords is wanted or np.array_equal(coords, wanted):
        return True
    return len(coords) == len(wanted) and bool(np.abs(in_space(coords) - in_space(wanted)).max() <= _tolerance(wanted))


def places_of(wanted: np.ndarray, coords: np.ndarray) -> np.ndarray | None:
    """Finds each wanted node among `coords`, or returns None unless each has one of its own there."""
    from scipy.spatial import KDTree

    if are_same_nodes(coords, wanted):
        return np.arange(len(wanted))
    distances, places = KDTree(in_space(coords)).query(in_space(wanted))
    return places if distances.max() <= _tolerance(wanted) and len(np.unique(places)) == len(places) else None


def order_of(wanted: Geometry, own: Geometry) -> np.ndarray | None:
    """Finds a mesh's nodes in another's. Several at one place, as of discontinuous elements, go by their cells."""
    if wanted.coords is None or own.coords is None:
        return None
    places = places_of(wanted.coords, own.coords)
    if places is None and wanted.topology and own.topology and not wanted.is_in_cells:
        return places_of(_drawn_in(wanted.coords, wanted.topology), _drawn_in(own.coords, own.topology))
    return places


def _drawn_in(coords: np.ndarray, topology: Topology) -> np.ndarray:
    """Moves each node halfway to the mean of its cells' centres."""
    is_node = topology.nodes >= 0
    nodes = topology.nodes[is_node]
    pulls = topology.centres(coords).repeat(topology.sizes, 0)[is_node] - coords[nodes]
    sums = np.stack([np.bincount(nodes, column, len(coords)) for column in pulls.T], 1)
    return coords + sums / np.maximum(1, 2 * np.bincount(nodes, minlength=len(coords)))[:, None]


def _tolerance(coords: np.ndarray) -> float:
    return _SAME_PLACE * float(np.ptp(coords, axis=0).max())


def have_same_cells(one: Geometry, other: Geometry) -> bool:
    return one.topology is None or other.topology is None or one.topology.equals(other.topology)


def reference_advice(origin: str) -> str:
    return (
        f"To import them on a reference mesh, add --coords with one file whose nodes stand for all, such as that of "
        f"{origin}. Give what shapes each run's mesh in --params."
    )


def on_one_mesh(parts: Sequence[LazyTrajectories], has_reference: bool) -> list[LazyTrajectories]:
    """Puts every part's nodes in the order of the first. With a reference mesh, they may lie elsewhere."""
    return [parts[0], *(_matched(part, parts[0], has_reference) for part in parts[1:])]


def _matched(part: LazyTrajectories, first: LazyTrajectories, has_reference: bool) -> LazyTrajectories:
    own = part.geometry
    wanted = first.geometry
    both = f"{part.origins[0]} and {first.origins[0]}"
    other_meshes = (
        "Interpolate the runs to one mesh. If the files are pieces of one run, give the file that lists them, such as "
        "a .pvtu or a .pvd."
    )
    if part.space != first.space:
        sizes = " against ".join(" x ".join(map(str, one.space.values())) for one in (part, first))
        if own.coords is None or wanted.coords is None:
            axes = (
                "" if list(part.space) == list(first.space) else f", along {list(part.space)} and {list(first.space)}"
            )
            raise HpcLdmError(f"{both} differ in their space: {sizes} nodes{axes}. Import only files that agree.")
        raise HpcLdmError(f"{both} lie on different meshes, of {sizes} nodes. {other_meshes}")
    if own.coords is not None and wanted.coords is not None:
        if are_same_nodes(own.coords, wanted.coords):
            return replace(part, geometry=wanted)
        if "node" in part.space and (places := order_of(wanted, own)) is not None:
            return part.at_nodes(places, wanted)
    elif own.coords is None and wanted.coords is None and are_same_extents(own, wanted):
        return part
    if not have_same_cells(own, wanted):
        raise HpcLdmError(f"{both} lie on different meshes, with other nodes and other cells. {other_meshes}")
    if not has_reference:
        raise HpcLdmError(f"{both} differ in where their nodes lie. {reference_advice(first.origins[0])}")
    return replace(part, geometry=wanted)


def are_same_extents(one: Geometry, other: Geometry) -> bool:
    if one.extent is None or other.extent is None:
        return one.extent == other.extent
    return are_same_nodes(np.transpose(one.extent), np.transpose(other.extent))
