"""What a query makes of its latent states."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from hpc_ldm.model.constraints import Constraints
from hpc_ldm.model.pieces import piece_size


class Readout:
    """Takes latent states to physical snapshots that obey the constraints. A subclass gives something less."""

    is_whole = True

    def __init__(self, decode: Callable[[Tensor], Tensor], constraints: Constraints, shape: tuple[int, ...]) -> None:
        self.shape = shape  # One state gives this.
        self.size = math.prod(shape)  # On the way, it takes about so many values.
        self._decode = decode
        self._constraints = constraints

    def __call__(self, z: Tensor, totals: Tensor | None) -> Tensor:
        """Takes (snapshot, *latent shape), and the `totals` of each one's initial state, or of one for all."""
        return self._constraints(self._decode(z), totals)

    def smooth(self, z: Tensor, totals: Tensor | None) -> Tensor:
        """Gives values that may be interpolated in time, and that `constrain` then completes."""
        return self._decode(z)

    def constrain(self, u: Tensor, totals: Tensor | None) -> None:
        if totals is not None:
            for piece in u.split(piece_size(self.size)):
                piece.copy_(self._constraints(piece, totals))
        elif self._constraints.clamps:
            u.clamp_(min=self._constraints.lowest)

    def start(self, u0: Tensor) -> Tensor | None:
        """May give the encoding of a lone initial state, if it has kept that."""
        return None

    def pieces(self, paths: Iterator[Tensor], u0: Tensor) -> Iterator[Tensor]:
        """Reads a few states at a time, of paths (batch, time, *latent shape) that follow each other along `u0`."""
        totals = self._constraints.totals(u0)
        done = 0
        for path in paths:
            for z in path.flatten(0, 1).split(piece_size(self.size)):
                its_totals = totals
                if totals is not None and len(totals) > 1:
                    its_totals = totals[torch.arange(done, done + len(z), device=z.device) // path.shape[1]]
                yield self(z, its_totals)
                done += len(z)
