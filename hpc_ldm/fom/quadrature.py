"""Quadrature on a simplex. A rule is barycentric points (corner, point), and weights that add up to one."""

from functools import cache
from itertools import permutations

import numpy as np

# The symmetric rule of degree 5 on a tetrahedron has 14 points: each of these in every order, with its weight.
_TETRAHEDRON = (
    (3 * (0.3108859192633006,) + (0.0673422422100982,), 0.11268792571801585),
    (3 * (0.09273525031089123,) + (0.7217942490673263,), 0.07349304311636195),
    (2 * (0.04550370412564965,) + 2 * (0.45449629587435036,), 0.04254602077708147),
)


@cache
def simplex_rule(dimension: int, order: int = 4) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's rule of `order` points, which is collapsed onto a triangle to give the degree 2 `order` - 2."""
    if dimension == 0:
        return np.ones((1, 1)), np.ones(1)
    if dimension == 3:
        rule = {point: weight for orbit, weight in _TETRAHEDRON for point in permutations(orbit)}
        return np.array(list(rule)).T, np.array(list(rule.values()))
    roots, weights = np.polynomial.legendre.leggauss(order)
    s = (roots + 1) / 2
    weights = weights / 2
    if dimension == 1:
        return np.stack([1 - s, s]), weights
    first = np.repeat(s, order)
    second = np.outer(1 - s, s).ravel()
    return np.stack([1 - first - second, first, second]), 2 * np.outer(weights * (1 - s), weights).ravel()
