"""Inputs that vary in time. They are linear between their rows, so a step that ends at each row sees no kink."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_ROUNDING = 2e-15  # Times that differ by less than this share of their size are one time.


class Signal(NamedTuple):
    """The inputs of one simulation: increasing times (row,), and the values there (row, input)."""

    t: np.ndarray
    values: np.ndarray

    def at(self, t: np.ndarray) -> np.ndarray:
        """Returns (*t.shape, input). Beyond its ends, a signal keeps its first and its last row."""
        return np.stack([np.interp(t, self.t, column) for column in self.values.T], -1)

    def until(self, end: float) -> "Signal":
        count = int(np.searchsorted(self.t, end, side="right"))
        return Signal(self.t[:count], self.values[:count])


def with_rows(t: np.ndarray, rows: Sequence[np.ndarray] | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Adds to each sample's times (batch, time) those of its signal's `rows` that lie between them.

    Returns the joined times, padded by `stacked`, and the places (batch, time) of `t` among them.
    """
    joined = []
    for times, own in zip(t, rows, strict=True):
        inside = own[np.searchsorted(own, times[0], side="right") : np.searchsorted(own, times[-1])]
        after = np.searchsorted(times, inside)
        distances = np.minimum(times[after] - inside, inside - times[after - 1])
        joined.append(np.union1d(times, inside[distances > _ROUNDING * np.abs(inside)]))
    return stacked(joined), np.stack([np.searchsorted(*pair) for pair in zip(joined, t, strict=True)])


def stacked(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Stacks arrays of different lengths. The shorter ones repeat their last row, which makes steps of length zero."""
    rows = np.arange(max(map(len, arrays)))
    return np.stack([array.take(rows, 0, mode="clip") for array in arrays])
