"""Picks a few indices of many: of snapshots, of runs or of nodes."""

import numpy as np


def evenly_spaced(count: int, most: int = 101) -> np.ndarray:
    """Picks up to `most` evenly spaced indices, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))


def stratified(count: int, most: int, seed: int) -> np.ndarray:
    """Draws one of the numbers below `count` from each of `most` equal stretches, or takes them all."""
    edges = np.arange(min(count, most) + 1) * count // min(count, most)
    return np.random.default_rng(seed).integers(edges[:-1], edges[1:])
