"""The rules by which a solver may have summed a field over its domain."""

import math
from collections.abc import Iterator
from functools import reduce
from itertools import product

import numpy as np

from hpc_ldm.data.geometry import Geometry, spanning
from hpc_ldm.data.regrid import Nodes


def quadrature_rules(geometry: Geometry, nodes: Nodes) -> np.ndarray:
    """Returns weights (rule, node) that each add up to one. The first rule is the likeliest for the integral.

    A grid has the trapezoidal rule or the plain sum along each side. A mesh has its simplices' lumped masses, the
    trapezoidal rule if it is a lattice, and the plain sum.
    """
    if geometry.coords is None:
        sides = [(_trapezoidal(np.arange(side)), np.ones(side)) for side in nodes.sides]
        rules = [reduce(np.multiply.outer, weights).ravel() for weights in product(*sides)]
    else:
        cells = geometry.typed_cells()
        is_shell = cells is not None and cells.dimension() < spanning(geometry.coords).shape[1]
        rules = list(_mesh_rules(spanning(geometry.coords), None if is_shell else geometry.cells, nodes))
    return np.stack([rule / rule.sum() for rule in rules if rule.sum() > 0])


def _mesh_rules(coords: np.ndarray, cells: np.ndarray | None, nodes: Nodes) -> Iterator[np.ndarray]:
    if cells is not None and cells.shape[1] == coords.shape[1] + 1:
        corners = coords[cells] / np.ptp(coords, axis=0)
        volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
        yield np.bincount(cells.ravel(), volumes.repeat(cells.shape[1]), len(coords))
    if nodes.lattice is not None and math.prod(nodes.sides) == len(coords):
        lines = [np.moveaxis(coords[nodes.lattice, axis], axis, 0) for axis in range(len(nodes.sides))]
        sides = [_trapezoidal(line.reshape(len(line), -1)[:, 0]) for line in lines]
        yield np.bincount(nodes.lattice.ravel(), reduce(np.multiply.outer, sides).ravel(), len(coords))
    yield np.ones(len(coords))


def _trapezoidal(x: np.ndarray) -> np.ndarray:
    return np.convolve(np.diff(x) / np.ptp(x), [0.5, 0.5]) if len(x) > 1 else np.ones(1)


def integral_drift(u: np.ndarray, start: np.ndarray, rules: np.ndarray) -> np.ndarray:
    """Returns how far (snapshot, rule, field) the integrals of u (snapshot, *space, field) are from that of `start`."""
    return np.abs(rules @ (u - start.astype(np.float64)).reshape(len(u), -1, u.shape[-1]))
