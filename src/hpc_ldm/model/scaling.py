"""Physical units to [-1, 1] and back."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from hpc_ldm.model.description import ParameterRange

_TRANSFORMS: dict[str, Callable[[Tensor], Tensor]] = {"linear": torch.positive, "sqrt": torch.sqrt, "log": torch.log}


class Scaling(nn.Module):
    """Maps the range of each entry of the last axis to [-1, 1], and a constant to 0."""

    centre: Tensor
    radius: Tensor

    def __init__(self, low: Tensor, high: Tensor, dtype: torch.dtype) -> None:
        super().__init__()
        size = torch.where(high != 0, high.abs(), 1.0)
        self.register_buffer("centre", ((low + high) / 2).to(dtype), persistent=False)
        self.register_buffer("radius", torch.where(high > low, (high - low) / 2, size).to(dtype), persistent=False)

    def forward(self, values: Tensor) -> Tensor:
        return (values - self.centre) / self.radius

    def inverse(self, values: Tensor) -> Tensor:
        return torch.addcmul(self.centre, values, self.radius)


class ParameterScaling(nn.Module):
    def __init__(self, parameters: Sequence[ParameterRange]) -> None:
        super().__init__()
        self.transforms = [_TRANSFORMS[parameter.scale] for parameter in parameters]
        ends = torch.tensor([[p.low for p in parameters], [p.high for p in parameters]], dtype=torch.float64)
        low, high = self._transform(ends)
        self.scaling = Scaling(low, high, torch.float64)

    def forward(self, mu: Tensor) -> Tensor:
        return self.scaling(self._transform(mu))

    def _transform(self, mu: Tensor) -> Tensor:
        columns = [transform(mu[:, index]) for index, transform in enumerate(self.transforms)]
        return torch.stack(columns, -1) if columns else mu
