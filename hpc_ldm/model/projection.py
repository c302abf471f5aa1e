"""Snapshots as seen from a fixed basis. A prediction's exact error then costs the same on any mesh."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from hpc_ldm.data.survey import VALUES_A_READ
from hpc_ldm.data.training_set import TrainingSet

# A snapshot counts as at least this share of the typical norm, so that one near zero cannot take over.
SMALLEST_NORM = 0.1


@dataclass(frozen=True)
class Projection:
    """(u - origin) / radius = size * z @ modes + rest, where the rest is orthogonal to the modes.

    A projected snapshot is one row: z, each field's product of its rest with the modes, each field's squared rest,
    and each field's norm. All of them are in units of `size`.
    """

    origin: np.ndarray  # (node, field), physical
    radius: np.ndarray  # (field,)
    modes: np.ndarray  # (mode, node, field), orthonormal
    size: float

    @cached_property
    def grams(self) -> np.ndarray:
        """The modes' products (field, mode, mode) within each field."""
        by_field = self._flat.reshape(self.modes.shape).transpose(2, 0, 1)
        return by_field @ by_field.swapaxes(1, 2)

    @property
    def row_size(self) -> int:
        return len(self.modes) + len(self.radius) * (len(self.modes) + 2)

    def coordinates(self, u: np.ndarray) -> np.ndarray:
        """Takes physical snapshots to z (snapshot, mode)."""
        return self._scaled(u).reshape(len(u), -1) @ self._flat.T

    def rows(self, u: np.ndarray, zero_level: np.ndarray) -> np.ndarray:
        """Projects physical snapshots, whose norms are measured from `zero_level`."""
        scaled = self._scaled(u)
        z = scaled.reshape(len(u), -1) @ self._flat.T
        rest = scaled - (z @ self._flat).reshape(scaled.shape)
        modes = self._flat.reshape(self.modes.shape)
        products = [rest[..., field] @ modes[..., field].T for field in range(len(self.radius))]
        sized = scaled + (self.origin - zero_level) / (self.radius * self.size)
        squares = [np.einsum("ijk,ijk->ik", values, values) for values in (rest, sized)]
        return np.concatenate([z, *products, squares[0], np.sqrt(squares[1])], 1)

    def run(self, training_set: TrainingSet, run: int) -> np.ndarray:
        """Projects a training run, a piece at a time."""
        numbers = training_set.starts[run] + np.arange(training_set.lengths[run])
        return np.concatenate([self.rows(u, training_set.zero_level) for u in in_pieces(training_set, numbers)])

    def norms(self, rows: np.ndarray) -> np.ndarray:
        return rows[..., -len(self.radius) :]

    @cached_property
    def _flat(self) -> np.ndarray:
        return self.modes.reshape(len(self.modes), -1).astype(np.float64)

    def _scaled(self, u: np.ndarray) -> np.ndarray:
        return (u.reshape(len(u), *self.origin.shape) - self.origin) / (self.radius * self.size)


def projected_errors(z: Tensor, rows: Tensor, grams: Tensor, floor: Tensor) -> Tensor:
    """Returns each field's relative error (..., field) of the coordinates z, which may be only the leading ones."""
    fields, modes, _ = grams.shape
    truth, products, rests, norms = rows.split([modes, fields * modes, fields, fields], -1)
    miss = (torch.nn.functional.pad(z, (0, modes - z.shape[-1])) - truth)[..., None, :]
    pulled = torch.einsum("...i,fij->...fj", miss[..., 0, :], grams) - 2 * products.unflatten(-1, (fields, modes))
    squares = ((pulled * miss).sum(-1) + rests) / norms.maximum(floor).square()
    return squares.clamp_min(1e-18).sqrt()


def in_pieces(training_set: TrainingSet, numbers: np.ndarray, least: int = 1) -> Iterator[np.ndarray]:
    """Yields these snapshots, at `least` so many at a time."""
    size = max(least, VALUES_A_READ // training_set.snapshot_size)
    return (training_set.u[numbers[first : first + size]] for first in range(0, len(numbers), size))
