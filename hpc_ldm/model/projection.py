"""Snapshots as seen from a fixed basis. A prediction's exact error then costs the same on any mesh."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import torch
from torch import Tensor

from hpc_ldm.data.training_set import TrainingSet

# A snapshot counts as at least this share of the typical norm, so that one near zero cannot take over.
SMALLEST_NORM = 0.1
_VALUES_A_BLOCK = 2**17
_FEWEST_PROJECTED = 16  # So many snapshots share a pass over the modes.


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
        by_field = (self.modes[:, nodes].transpose(2, 0, 1).astype(np.float64) for nodes in self._blocks(0))
        return reduce(np.add, (block @ block.swapaxes(1, 2) for block in by_field))

    @property
    def row_size(self) -> int:
        return len(self.modes) + len(self.radius) * (len(self.modes) + 2)

    def rows(self, u: np.ndarray, zero_level: np.ndarray) -> np.ndarray:
        """Projects physical snapshots, whose norms are measured from `zero_level`, in one pass over the nodes."""
        u = u.reshape(len(u), *self.origin.shape)
        unit = self.radius * self.size
        products = np.zeros((len(unit), len(u), len(self.modes)))
        squares = np.zeros((2, len(u), len(unit)))
        for nodes in self._blocks(len(u)):
            for field, its_products in enumerate(products):
                values = u[:, nodes, field].astype(np.float64)
                scaled, sized = (
                    (values - level) / unit[field] for level in (self.origin[nodes, field], zero_level[field])
                )
                its_products += scaled @ self.modes[:, nodes, field].T.astype(np.float64)
                squares[..., field] += [np.einsum("ij,ij->i", x, x) for x in (scaled, sized)]
        z = products.sum(0)
        with_rest = products - z @ self.grams
        rests = squares[0] - ((products + with_rest) * z).sum(2).T
        return np.concatenate([z, *with_rest, rests.clip(0), np.sqrt(squares[1])], 1)

    def run(self, training_set: TrainingSet, run: int) -> np.ndarray:
        """Projects a training run, a piece at a time."""
        numbers = training_set.starts[run] + np.arange(training_set.lengths[run])
        pieces = training_set.in_pieces(numbers, _FEWEST_PROJECTED)
        return np.concatenate([self.rows(u, training_set.zero_level) for u in pieces])

    def norms(self, rows: np.ndarray) -> np.ndarray:
        return rows[..., -len(self.radius) :]

    def _blocks(self, rows: int) -> Iterator[slice]:
        """Divides the nodes into stretches that stay in the cache, for so many snapshots."""
        size = max(256, _VALUES_A_BLOCK // (rows + len(self.modes)))
        return (np.s_[first : first + size] for first in range(0, len(self.origin), size))


def projected_errors(z: Tensor, rows: Tensor, grams: Tensor, floor: Tensor) -> Tensor:
    """Returns each field's relative error (..., field) of the coordinates z, which may be only the leading ones."""
    fields, modes, _ = grams.shape
    truth, products, rests, norms = rows.split([modes, fields * modes, fields, fields], -1)
    miss = (torch.nn.functional.pad(z, (0, modes - z.shape[-1])) - truth)[..., None, :]
    pulled = torch.einsum("...i,fij->...fj", miss[..., 0, :], grams) - 2 * products.unflatten(-1, (fields, modes))
    squares = ((pulled * miss).sum(-1) + rests) / norms.maximum(floor).square()
    return squares.clamp_min(1e-18).sqrt()
