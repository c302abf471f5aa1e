"""Physical units to the model's, and back."""

from collections.abc import Callable, Sequence
from functools import partial
from types import ModuleType
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from hpc_ldm.kernels.derivatives import is_traced
from hpc_ldm.model.spec import ModelSpec, ParameterRange

Values = TypeVar("Values", Tensor, np.ndarray)

_MOST_LOGARITHMS = 5.0  # A parameter with a transform has a scale of at most so many times its value.


class Scaling(nn.Module):
    """An affine map that shifts and scales each entry of the last axis."""

    centre: Tensor
    radius: Tensor

    def __init__(self, centre: Tensor, radius: Tensor) -> None:
        super().__init__()
        size = torch.where(centre != 0, centre.abs(), 1.0)  # This stands in for a constant's radius.
        self.register_buffer("centre", centre, persistent=False)
        self.register_buffer("radius", torch.where(radius > 0, radius, size), persistent=False)

    def forward(self, values: Tensor) -> Tensor:
        return (values - self.centre) / self.radius


class FieldScaling(Scaling):
    """The map from physical snapshots to the autoencoder's, which are float32 whatever the data's precision."""

    spread: Tensor

    def __init__(self, spec: ModelSpec) -> None:
        self._narrows = spec.precision == "float64"
        moments = [(field.centre, field.radius) for field in spec.fields]
        centre, radius = torch.tensor(moments, dtype=getattr(torch, spec.precision)).T.contiguous()
        super().__init__(centre, radius)
        # A constant's spread is zero, so it comes back exactly.
        self.register_buffer("spread", radius, persistent=False)

    def forward(self, values: Tensor) -> Tensor:
        scaled = super().forward(values.to(self.centre.dtype))
        return scaled.float() if self._narrows else scaled

    def inverse(self, values: Tensor) -> Tensor:
        """Overwrites `values` where no derivative needs them: fresh memory would cost more than the arithmetic."""
        values = values.to(self.centre.dtype)
        return torch.addcmul(self.centre, values, self.spread, out=None if is_traced(values) else values)


class ParameterScaling(nn.Module):
    """The map from each transformed parameter's trained range to [-1, 1].

    An equation u' = a(u) + r b(u) with a rate r is (r + c) times a blend of a and b with the weight r / (r + c). So the
    vector field is given that weight, which hardly moves beyond the trained range, and its clock runs at r + c.
    """

    def __init__(self, parameters: Sequence[ParameterRange]) -> None:
        super().__init__()
        self.ranges = parameters
        ends = torch.tensor([p.scaled for p in parameters], dtype=torch.float64).view(-1, 2).T
        low, high = self._transform(ends, torch)
        self.scaling = Scaling((low + high) / 2, (high - low) / 2)

    def forward(self, mu: Tensor) -> Tensor:
        return self.scaling(self._transform(mu, torch))

    def for_arrays(self) -> Callable[[np.ndarray], np.ndarray]:
        """Returns this map in NumPy, whose overhead is a fraction of torch's."""
        centre, radius = (values.numpy() for values in (self.scaling.centre, self.scaling.radius))
        return partial(self._of_array, centre, radius)

    def pace(self, mu: Values) -> Values | float:
        """Returns the speed (batch, 1) of the vector field's clock. It is 1 in the middle of the range."""
        for index, p in enumerate(self.ranges):
            if p.scale == "rate":
                return (mu[:, index, None] + _rate_offset(p)) / (sum(p.scaled) / 2 + _rate_offset(p))
        return 1.0

    def _of_array(self, centre: np.ndarray, radius: np.ndarray, mu: np.ndarray) -> np.ndarray:
        return (self._transform(mu, np) - centre) / radius

    def _transform(self, mu: Values, library: ModuleType) -> Values:
        columns = []
        for index, p in enumerate(self.ranges):
            values = mu[:, index]
            if p.scale in ("sqrt", "log"):
                values = getattr(library, p.scale)(values)
            columns.append(values / (values + _rate_offset(p)) if p.scale == "rate" else values)
        return library.stack(columns, -1) if columns else mu


def parameter_sizes(parameters: Sequence[ParameterRange], mu: np.ndarray) -> np.ndarray:
    """Returns the scale (batch, parameter) on which the model varies at mu: the trained range, or less near zero."""
    sizes = np.empty(mu.shape)
    for size, values, p in zip(sizes.T, mu.T, parameters, strict=True):
        size[:] = p.high - p.low or abs(p.high) or 1.0
        if p.scale == "log":
            size[:] = values * min(np.log(p.high / p.low) or 1.0, _MOST_LOGARITHMS)
        elif p.scale == "sqrt":
            size[:] = np.minimum(size, (_MOST_LOGARITHMS * values).clip(1e-3 * size))
        elif p.scale == "rate":
            size[:] = np.minimum(size, values + _rate_offset(p))
    return sizes


def input_scaling(spec: ModelSpec) -> Scaling:
    """Maps each input's trained range to [-1, 1]."""
    low, high = torch.tensor([x.scaled for x in spec.inputs], dtype=torch.float64).view(-1, 2).T
    return Scaling((low + high) / 2, (high - low) / 2)


def _rate_offset(parameter: ParameterRange) -> float:
    return 0.3 * parameter.scaled[1] or 1.0
