"""Convolution weights in the order in which a fused operation takes them."""

import math

import torch
from torch import Tensor, nn

from hpc_ldm.kernels.shapes import Shape


class ConvWeights(nn.Module):
    """The weights of a stack of convolutions. Filters start uniform within their fan-in's bound, and biases at zero."""

    def __init__(self, shapes: dict[str, Shape]) -> None:
        super().__init__()
        for name, shape in shapes.items():
            bound = math.prod(shape[1:]) ** -0.5
            values = torch.zeros(shape, dtype=torch.float32)
            if not name.endswith("_bias"):
                values.uniform_(-bound, bound)
            self.register_parameter(name, nn.Parameter(values))

    def in_order(self) -> list[Tensor]:
        return [weight for weight in self._parameters.values() if weight is not None]
