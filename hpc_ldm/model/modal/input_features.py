"""The functions of the inputs that drive a modal model."""

import torch
from torch import Tensor, nn

from hpc_ldm.model.modal.terms import Terms

_EXACT_DEGREE = 3  # A higher degree only approximates some other function, and would soar beyond the trained range.
_REACH = 1.2  # So its powers go on as straight lines from this scaled value.


class InputFeatures(nn.Module):
    """The inputs' slopes in latent time, if the regression has them, and then the monomials of the scaled inputs."""

    powers: Tensor  # Each monomial has the power (monomial, input) of each input.
    reach: Tensor

    def __init__(self, terms: Terms) -> None:
        super().__init__()
        self.slope_count = terms.inputs if terms.regression.input_slopes else 0
        self.linear_count = self.slope_count + terms.inputs  # So many of the first features are linear in the inputs.
        self.count = self.slope_count + len(terms.input_powers)
        powers = torch.tensor(terms.input_powers, dtype=torch.int64)
        self._degree = int(powers.max())
        self.register_buffer("powers", powers, persistent=False)
        reach = torch.where(powers.amax(0) > _EXACT_DEGREE, _REACH, torch.inf).double()
        self.register_buffer("reach", reach, persistent=False)

    def forward(self, values: Tensor, slopes: Tensor) -> Tensor:
        """Takes the scaled inputs (..., input) and their slopes to (..., feature)."""
        monomials = self.monomials(values)
        return torch.cat([slopes.expand_as(values), monomials], -1) if self.slope_count else monomials

    def monomials(self, values: Tensor) -> Tensor:
        if self._degree == 1 and len(self.powers) == len(self.reach):
            return values
        inner = values.clamp(-self.reach, self.reach)
        lower = torch.ones_like(values)
        table = [lower]
        for power in range(1, self._degree + 1):
            table.append(lower * (inner + power * (values - inner)))
            lower = lower * inner
        columns = torch.stack(table, -1).unbind(-2)
        product = columns[0].index_select(-1, self.powers[:, 0])
        for index, column in enumerate(columns[1:], 1):
            product = product * column.index_select(-1, self.powers[:, index])
        return product
