"""The smallest whole kind of model: POD coordinates and a linear ODE.

It shares no code with the convolutional one, so it shows that the rest of the package uses only the interfaces.
"""

import math

import torch
from torch import nn

from hpc_ldm.model.base import Autoencoder, Encoding, LatentDynamics, ModelKind
from hpc_ldm.model.pod import Pod
from hpc_ldm.model.scaling import ParameterScaling

MODES = 3


class PodAutoencoder(Autoencoder):
    """z = modes.T (u - mean) / size, and u = mean + size modes z. It has no weights to train."""

    def __init__(self, spec):
        super().__init__(spec)
        self.latent_shape = (MODES, 1)
        self.snapshot = (*spec.space, len(spec.fields))
        self.size = math.prod(self.snapshot) ** 0.5
        self.register_buffer("mean", torch.zeros(math.prod(self.snapshot)))
        self.register_buffer("modes", torch.zeros(math.prod(self.snapshot), MODES))

    def initialise(self, statistics, scale):
        pod = Pod(scale(statistics.snapshots).flatten(1).numpy(), MODES)
        self.mean.copy_(torch.tensor(pod.mean))
        self.modes.copy_(torch.tensor(pod.modes.copy()))

    def encode(self, u, backend):
        return Encoding(((u.flatten(1) - self.mean) @ self.modes / self.size)[..., None])

    def decode(self, z, backend):
        return (self.mean + self.size * z[..., 0] @ self.modes.T).unflatten(1, self.snapshot)


class LinearDynamics(LatentDynamics):
    """dz/ds = A(mu) z + b(mu), where A and b are affine in the scaled parameters."""

    def __init__(self, spec, latent_shape):
        super().__init__(spec, latent_shape)
        self.scaling = ParameterScaling(spec.parameters)
        self.operators = nn.Parameter(0.01 * torch.randn(MODES, MODES + 1, len(spec.parameters) + 1))

    def vector_field(self, z, s, conditions):
        state, mu = (nn.functional.pad(x, (0, 1), value=1) for x in (z[..., 0], self.scaling(conditions.mu)))
        return torch.einsum("ijp,bj,bp->bi", self.operators, state, mu.to(z.dtype))[..., None]


LINEAR = ModelKind(
    PodAutoencoder,
    LinearDynamics,
    check_settings=lambda settings, sides: None,
    complete_spec=lambda spec, statistics: spec,
)
