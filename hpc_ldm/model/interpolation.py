"""Decodes only some of a query's times, its knots, and interpolates the rest. docs/kernels.md has the method."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hpc_ldm.kernels.cpu_queries import kernels
from hpc_ldm.model.pieces import piece_size

FEWEST_TIMES = 24  # With fewer, finding the knots costs more than it saves.


@dataclass(frozen=True)
class TimeInterpolation:
    """The relative error that interpolation may add to each field at each time, and how sizes are measured."""

    tolerance: float
    origin: np.ndarray  # A latent state's size is its distance from this one.
    zero_levels: list[float]  # A field's size is its distance from this level.
    scales: list[float]  # Each field has values of about this size.

    def fill(self, out: Tensor, t: Tensor, path: Tensor, read: Callable[[Tensor], Tensor], size: int) -> None:
        """Fills `out` (time, ..., field) for the latent `path` (time, *latent shape) at the times t (time,).

        `read` gives the rows of some times, by their numbers, and takes about `size` values for each.
        """
        build = kernels()
        times = np.ascontiguousarray(t.numpy(force=True))
        rows = out.numpy()
        knots: list[int] = []
        missing = build.first_knots(times, np.ascontiguousarray(path.numpy(force=True)), self.origin, self.tolerance)
        piece = piece_size(size)
        while missing:
            for first in range(0, len(missing), piece):
                numbers = np.array(missing[first : first + piece])
                rows[numbers] = read(torch.from_numpy(numbers)).numpy()
            knots = sorted(knots + missing)
            missing = build.missing_knots(times, rows, knots, self.zero_levels, self.scales, self.tolerance)
        build.fill_between(times, rows, knots, torch.get_num_threads())
