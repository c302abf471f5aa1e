"""What holds of every predicted snapshot: a field's sign, and its integral."""

import math

import torch
from torch import Tensor, nn

from hpc_ldm.config.schema import for_each_field
from hpc_ldm.model.spec import ModelSpec


class Constraints(nn.Module):
    """The projection of physical snapshots on `model.nonnegative` and `model.conserved`.

    Negative values become zero. A conserved field then gets its initial integral back: by a factor if it is never
    negative, so that it stays so, and otherwise by a shift.
    """

    is_nonnegative: Tensor
    lowest: Tensor
    is_conserved: Tensor
    weights: Tensor  # Each field has a rule (node, field) that adds up to one. Only a conserving model stores them.

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__()
        nonnegative = for_each_field(spec.settings.nonnegative, len(spec.fields))
        conserved = for_each_field(spec.settings.conserved, len(spec.fields))
        self.clamps = any(nonnegative)
        self.conserves = any(conserved)
        self.register_buffer("is_nonnegative", torch.tensor(nonnegative), persistent=False)
        self.register_buffer("lowest", torch.where(self.is_nonnegative, 0.0, -math.inf).float(), persistent=False)
        self.register_buffer("is_conserved", torch.tensor(conserved), persistent=False)
        if self.conserves:
            nodes = math.prod(spec.space)
            self.register_buffer("weights", torch.full((nodes, len(spec.fields)), 1 / nodes, dtype=torch.float64))

    def totals(self, u: Tensor) -> Tensor | None:
        """Returns the integrals (snapshot, field) of (snapshot, *space, field), or None if none is conserved."""
        return (u.flatten(1, -2) * self.weights.to(u.dtype)).sum(1) if self.conserves else None

    def forward(self, u: Tensor, totals: Tensor | None, found: Tensor | None = None) -> Tensor:
        """Takes (snapshot, *space, field), and the `totals` of each one's initial state, or of one for all.

        If `u` has only some nodes, `found` has the totals of its whole snapshots, less their negative values.
        """
        if self.clamps:
            u = u.clamp(min=self.lowest)
        if totals is None or (found := self.totals(u) if found is None else found) is None:
            return u
        wanted = totals.masked_fill(self.is_nonnegative & (totals < 0), 0.0)
        scales = self.is_conserved & self.is_nonnegative & (found > 0)
        factor = torch.where(scales, wanted / torch.where(scales, found, 1.0), 1.0)
        shift = torch.where(self.is_conserved & ~scales, wanted - found, 0.0)
        return torch.addcmul(shift[:, None], factor[:, None], u.flatten(1, -2)).view_as(u)
