"""The functions of the inputs that drive a modal model."""

import math

import torch
from torch import Tensor, nn

from hpc_ldm.model.modal.terms import Terms

_HIGHEST_POWER = 3
# A Fourier series has a period of so many times the trained range, so it need not close up. Unlike a polynomial of
# as many terms, it goes on smoothly beyond that range and stays bounded.
_PERIOD = 1.6


class InputFeatures(nn.Module):
    """The inputs' slopes in latent time, if the regression has them, and then products of one function of each input.

    The functions of a scaled input x are its powers, or if there are many, 1, x, cos(k x), sin(k x), cos(2 k x), ...
    """

    numbers: Tensor  # Each product has the number (input, product) of its function of each input.

    def __init__(self, terms: Terms) -> None:
        super().__init__()
        self.slope_count = terms.inputs if terms.regression.input_slopes else 0
        self.linear_count = self.slope_count + terms.inputs  # So many of the first features are linear in the inputs.
        self.count = self.slope_count + len(terms.input_terms)
        self._degrees = terms.regression.input_degrees
        self.register_buffer("numbers", torch.tensor(terms.input_terms).T.contiguous(), persistent=False)

    def forward(self, values: Tensor, slopes: Tensor) -> Tensor:
        """Takes the scaled inputs (..., input) and their slopes to (..., feature)."""
        products = self.products(values)
        return torch.cat([slopes.expand_as(values), products], -1) if self.slope_count else products

    def products(self, values: Tensor) -> Tensor:
        if not self._degrees:
            return values
        columns = zip(values.split(1, -1), self._degrees, self.numbers, strict=True)
        first, *others = (_functions(x, degree).index_select(-1, numbers) for x, degree, numbers in columns)
        return math.prod(others, start=first)


def _functions(x: Tensor, degree: int) -> Tensor:
    """Takes (..., 1) to (..., 1 + degree)."""
    functions = [torch.ones_like(x), x]
    if degree > _HIGHEST_POWER:
        numbers = torch.arange(2, degree + 1, device=x.device)
        turns = x * (numbers // 2) / _PERIOD + (1 - numbers % 2).to(x.dtype) / 2
        return torch.cat([*functions, (math.pi * turns).sin()], -1)
    while len(functions) <= degree:
        functions.append(functions[-1] * x)
    return torch.cat(functions, -1)
