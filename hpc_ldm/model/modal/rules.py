"""Linear equations between a run's states and its vector field, which need no derivative of the data."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array, eye_array

from hpc_ldm.config.schema import Rule
from hpc_ldm.data.polynomials import lagrange_weights, slope_weights
from hpc_ldm.model.modal.conversion import THETAS

_NODES = {"polynomial": 8, "trapezoid": 2}
_GAUSS_POINTS = 6


@dataclass(frozen=True)
class Equations:
    """differences @ z = integrals @ f(z), where the matrices are (equation, snapshot)."""

    differences: csr_array
    integrals: csr_array
    slopes: csr_array | None  # An equation of second order has this map from the coordinates to their slopes.


def equations(s: np.ndarray, rule: Rule, span: int, second_order: bool) -> Equations:
    """Each equation covers `span` gaps between the times s."""
    return _equations(s.tobytes(), rule, span, second_order)


@lru_cache(maxsize=512)
def _equations(times: bytes, rule: Rule, span: int, second_order: bool) -> Equations:
    """Builds the equations from the times' bytes, which unlike an array can be the cache's key.

    In an equation of second order, the slope changes from one gap to the next by the integral of f under a hat.
    Each run starts at rest there, so its first snapshot has half a hat.
    """
    s = np.frombuffer(times)
    gaps = np.diff(s)
    first = np.arange(len(gaps))
    differences = _banded(first, np.tile([-1.0, 1.0], (len(gaps), 1)), len(s))
    x, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
    x = (x + 1) / 2
    slopes = None
    if second_order:
        nodes = _NODES.get(rule, 2) + 1
        changes = eye_array(len(gaps)) - eye_array(len(gaps), k=-1)
        differences = changes @ (differences / gaps[:, None])
        after = _integrals(s, first, s[:-1, None] + gaps[:, None] * x, gaps[:, None] * weights * (1 - x) / 2, nodes)
        before = np.r_[0, gaps[:-1]][:, None]
        integrals = after + _integrals(s, first, s[:-1, None] - before * x, before * weights * (1 - x) / 2, nodes)
        lowest, offsets = _stencils(s, np.arange(len(s)), nodes)
        values = slope_weights(offsets - s[:, None], np.ones(offsets.shape, bool))
        values[0] = 0
        slopes = _banded(lowest, values, len(s))
    elif rule in THETAS:
        integrals = _banded(first, np.outer(gaps, [1 - THETAS[rule], THETAS[rule]]), len(s))
    else:
        integrals = _integrals(s, first, s[:-1, None] + gaps[:, None] * x, np.outer(gaps, weights / 2), _NODES[rule])
    sums = csr_array((np.ones(len(gaps)), (first // span, first)))
    return Equations(csr_array(sums @ differences), csr_array(sums @ integrals), slopes)


def _integrals(s: np.ndarray, centres: np.ndarray, points: np.ndarray, weights: np.ndarray, nodes: int) -> csr_array:
    """Sums the polynomial through the `nodes` nearest to each centre, at its row of `points` and `weights`."""
    lowest, times = _stencils(s, centres, nodes)
    distances = times[:, None] - points[..., None]
    values = lagrange_weights(distances, np.ones(distances.shape, bool))
    return _banded(lowest, np.einsum("ij,ijk->ik", weights, values), len(s))


def _stencils(s: np.ndarray, centres: np.ndarray, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the number of each centre's first node, and all its nodes' times."""
    nodes = min(nodes, len(s))
    lowest = (centres - (nodes - 1) // 2).clip(0, len(s) - nodes)
    return lowest, s[lowest[:, None] + np.arange(nodes)]


def _banded(lowest: np.ndarray, values: np.ndarray, columns: int) -> csr_array:
    rows, width = values.shape
    indices = (lowest[:, None] + np.arange(width)).ravel()
    return csr_array((values.ravel(), indices, np.arange(0, values.size + 1, width)), (rows, columns))
