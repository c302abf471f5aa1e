"""Decodes only some of a query's times, its knots, and interpolates the rest. docs/kernels.md has the method."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from hpc_ldm.kernels.cpu_queries import kernels
from hpc_ldm.model.pieces import piece_size

FEWEST_TIMES = 24  # With fewer, finding the knots costs more than it saves.
# The estimate may take this share of a tolerance. Long steps need room too, and at ELU's kinks divided differences
# understate the error by a factor of up to about eight.
_ESTIMATE_SHARES = {"elu": 0.1, "squareplus": 0.33}
_PATH_SHARE = 0.2  # The first knots hold the latent path to this share, so that few of their gaps must be divided.


@dataclass(frozen=True)
class TimeInterpolation:
    """The relative error that interpolation may add to each field at each time, and how sizes are measured."""

    tolerance: float
    origin: np.ndarray  # A latent state's size is its distance from this one.
    zero_levels: list[float]  # A field's size is its distance from this level.
    scales: list[float]  # Each field has values of about this size.
    activation: str  # This is the decoder's.

    def fill(
        self, out: np.ndarray, t: np.ndarray, path: np.ndarray, read: Callable[[np.ndarray], np.ndarray], size: int
    ) -> None:
        """Fills `out` (time, ..., field) for the latent `path` (time, *latent shape) at the times t (time,).

        `read` gives the rows of some times, by their numbers, and takes about `size` values for each.
        """
        build = kernels()
        times = np.ascontiguousarray(t)
        estimated = _ESTIMATE_SHARES[self.activation] * self.tolerance
        knots: list[int] = []
        missing = build.first_knots(times, np.ascontiguousarray(path), self.origin, _PATH_SHARE * self.tolerance)
        piece = piece_size(size)
        while missing:
            for first in range(0, len(missing), piece):
                numbers = np.array(missing[first : first + piece])
                out[numbers] = read(numbers)
            knots = sorted(knots + missing)
            missing = build.missing_knots(times, out, knots, missing, self.zero_levels, self.scales, estimated)
        build.fill_between(times, out, knots, torch.get_num_threads())
