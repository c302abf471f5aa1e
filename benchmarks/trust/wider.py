"""Parameters outside a model's trained ranges."""

from collections.abc import Iterable

import numpy as np

WIDER = 4


def wider_draws(ranges: Iterable[tuple[float, float]], count: int, seed: int) -> np.ndarray:
    """Draws rows in which one parameter after another lies outside its range, and the others within theirs.

    It lies within a range that is `WIDER` times as wide about the same middle. All parameters here are positive, so
    that range moves up until it begins at half the lowest trained value or above.
    """
    low, high = np.transpose(list(ranges))
    random = np.random.default_rng(seed)
    mu = random.uniform(low, high, (count, len(low)))
    for index, row in enumerate(mu):
        axis = index % len(low)
        width = high[axis] - low[axis]
        first = max(low[axis] / 2, low[axis] - (WIDER - 1) / 2 * width)
        value = first + (WIDER - 1) * width * (index + random.uniform()) / count
        row[axis] = value if value < low[axis] else value + width
    return mu
