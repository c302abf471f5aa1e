"""The polynomial in time through neighbouring snapshots."""

import numpy as np


def lagrange_weights(nodes: np.ndarray, exists: np.ndarray) -> np.ndarray:
    """Returns the weights that interpolate to zero from the nodes along the last axis."""
    pairs = exists[..., None] & exists[..., None, :] & ~np.eye(nodes.shape[-1], dtype=bool)
    others = nodes[..., None, :]
    weights = np.prod(others / np.where(pairs, others - nodes[..., None], 1), -1, where=pairs)
    return np.where(exists, weights, 0.0)


def slope_weights(nodes: np.ndarray, exists: np.ndarray) -> np.ndarray:
    """Differentiates those weights by a central difference, which in float64 is far more exact than any snapshot."""
    step = 1e-6 * np.maximum(np.ptp(nodes, axis=-1, keepdims=True), 1e-200)
    return (lagrange_weights(nodes - step, exists) - lagrange_weights(nodes + step, exists)) / (2 * step)
