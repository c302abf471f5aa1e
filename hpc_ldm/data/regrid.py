"""Interpolation between a user's nodes and the uniform grid that the convolutions need."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import Delaunay, KDTree, QhullError

from hpc_ldm.data.geometry import Geometry, lattice_points, spanning

_MOST_POINTS_A_NODE = 4
_SAME_LINE = 1e-6  # Coordinates that were rounded to float32 differ by less than this share of a side.
_FINE_SHARE = 0.1  # This share of the nodes may be closer together than the grid's points.
_JITTER = 1e-6  # This is in cells of the grid.

# The indices of each target, and their weights: both (2^dimension, target).
Interpolation = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Nodes:
    """A mesh's or a grid's nodes, placed in the unit box.

    Nodes on a lattice are placed by their lines' numbers, so that its grid loses nothing.
    """

    places: np.ndarray  # (node, dimension)
    sides: tuple[int, ...]  # A grid of these sides resolves the nodes.
    lattice: np.ndarray | None  # It has the node at each point of that grid, or in a hole the nearest.

    @staticmethod
    def of(geometry: Geometry, space: tuple[int, ...]) -> "Nodes":
        return Nodes.of_grid(space) if geometry.coords is None else Nodes.of_mesh(geometry.coords)

    @staticmethod
    def of_grid(sides: tuple[int, ...]) -> "Nodes":
        return Nodes(_points(sides, ()), sides, np.arange(math.prod(sides)).reshape(sides))

    @staticmethod
    def of_mesh(coords: np.ndarray) -> "Nodes":
        coords = spanning(coords)
        lengths = np.ptp(coords, axis=0)
        places = (coords - coords.min(0)) / lengths
        lines = np.stack([_line_numbers(column) for column in places.T], 1)
        sides = tuple((lines.max(0) + 1).tolist())
        if math.prod(sides) <= _MOST_POINTS_A_NODE * len(coords):
            places = lines / lines.max(0)
            return Nodes(places, sides, KDTree(places).query(_points(sides, ()))[1].reshape(sides))
        # The cells may be round in the user's units, or in the unit box.
        fitting = min((_resolving_sides(places, box) for box in (lengths, np.ones_like(lengths))), key=math.prod)
        excess = max(1, math.prod(fitting) / (_MOST_POINTS_A_NODE * len(coords))) ** (1 / len(sides))
        return Nodes(places, tuple(max(2, round(side / excess)) for side in fitting), None)

    def interpolations(
        self, grid: tuple[int, ...], periodic: Sequence[int], unclosed: Sequence[int]
    ) -> tuple[Interpolation, Interpolation]:
        """Returns the interpolations to the grid and back.

        Along a periodic side that is `unclosed`, the last nodes do not repeat the first.
        """
        span = [1 - 1 / side if axis in unclosed else 1.0 for axis, side in enumerate(self.sides)]
        points = _points(grid, periodic)
        if self.lattice is None:
            inward = _barycentric(self.places * self.sides, points * self.sides)
        else:
            indices, weights = _multilinear(self.sides, unclosed, points)
            inward = self.lattice.ravel()[indices], weights
        return inward, _multilinear(grid, periodic, self.places * span)


def _points(sides: Sequence[int], periodic: Sequence[int]) -> np.ndarray:
    return lattice_points([np.linspace(0, 1, side, endpoint=axis not in periodic) for axis, side in enumerate(sides)])


def _line_numbers(values: np.ndarray) -> np.ndarray:
    ordered = np.sort(values)
    return np.searchsorted(ordered[1:][np.diff(ordered) > _SAME_LINE], values, side="right")


def _resolving_sides(places: np.ndarray, box: np.ndarray) -> list[float]:
    points = np.unique(places, axis=0) * box
    spacing = np.quantile(KDTree(points).query(points, [2])[0], _FINE_SHARE)
    return (box / spacing + 1).tolist()


def _multilinear(sides: Sequence[int], periodic: Sequence[int], places: np.ndarray) -> Interpolation:
    counts = np.array([side if axis in periodic else side - 1 for axis, side in enumerate(sides)])
    before = np.minimum(places * counts, np.maximum(counts - 1, 0)).astype(int)
    share = places * counts - before
    corners = np.array(list(itertools.product((0, 1), repeat=len(sides))))[:, None]
    indices = np.ravel_multi_index(tuple(np.moveaxis(before + corners, -1, 0)), sides, mode="wrap")
    return indices, np.where(corners, share, 1 - share).prod(-1)


def _barycentric(nodes: np.ndarray, points: np.ndarray) -> Interpolation:
    """Interpolates linearly in Delaunay's simplices, which bridge the holes. Outside, it takes the nearest node."""
    dimension = nodes.shape[1]
    indices = np.tile(KDTree(nodes).query(points)[1], (2**dimension, 1))
    weights = np.zeros(indices.shape)
    weights[0] = 1
    if dimension == 3:
        # A swept mesh has many nodes on one sphere, whose flat tetrahedra make SciPy search the whole mesh for a point.
        centre = nodes.mean(0)
        points = centre + (points - centre) * (1 - _JITTER * 4 / nodes.std(0).min())  # Those on the hull stay inside.
        nodes = nodes + np.random.default_rng(0).uniform(-_JITTER, _JITTER, nodes.shape)
    try:
        mesh = Delaunay(nodes)
    except QhullError:  # The nodes lie on a slanted line or plane.
        return indices, weights
    simplex = mesh.find_simplex(points)
    inside = simplex >= 0
    transform = mesh.transform[simplex[inside]]
    shares = np.einsum("pij,pj->ip", transform[:, :-1], points[inside] - transform[:, -1])
    indices[: dimension + 1, inside] = mesh.simplices[simplex[inside]].T
    weights[: dimension + 1, inside] = [*shares, 1 - shares.sum(0)]
    return indices, weights
