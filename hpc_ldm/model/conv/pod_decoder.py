"""A linear path beside the decoder, from the latent state to the data's leading POD modes.

A mesh's fine detail stays where its walls are. Convolutions learn that slowly, and these modes hold it from the start.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from hpc_ldm.model.pod import Pod

_NOISE = 1e-2  # The first fit expects this much noise in the latent state, relative to its spread.


class PodDecoder(nn.Module):
    """u = mean + modes @ (W z + b). The mean and the modes are fixed, and W and b are trained."""

    basis: Tensor

    def __init__(self, count: int, latent_size: int, snapshot: tuple[int, ...]) -> None:
        super().__init__()
        # The mean comes before the modes.
        self.register_buffer("basis", torch.zeros(1 + count, *snapshot, dtype=torch.float32))
        self.amplitudes = nn.Linear(latent_size, count, dtype=torch.float32)

    @torch.no_grad()
    def fit(self, u: Tensor, z: Tensor) -> None:
        """Finds the modes of the snapshots `u`, and starts W and b as a ridge regression on their states `z`.

        Each mode is as large as its part in the snapshots, so the amplitudes have unit variance and all train alike.
        """
        count = self.amplitudes.out_features
        root_count = math.sqrt(len(u))
        pod = Pod(u.flatten(1).numpy(), count)
        found = len(pod.singular_values)  # Few snapshots or nodes leave the last modes at zero.
        basis = self.basis.view(1 + count, -1)
        basis[0] = torch.from_numpy(pod.mean)
        basis[1 : 1 + found] = torch.from_numpy(pod.modes * pod.singular_values / root_count).T
        amplitudes = functional.pad(torch.from_numpy(pod.temporal_modes * root_count), (0, count - found))

        states = z.flatten(1).double()
        centre = states.mean(0)
        states = states - centre
        ridge = len(states) * _NOISE**2 * (states.square().mean() + 1e-12) * torch.eye(len(centre), dtype=torch.float32)
        weight = torch.linalg.solve(states.T @ states + ridge, states.T @ amplitudes).T
        self.amplitudes.load_state_dict({"weight": weight, "bias": -weight @ centre})

    def forward(self, z: Tensor, basis: Tensor | None = None) -> Tensor:
        """A `basis` that has only some nodes gives those."""
        basis = self.basis if basis is None else basis
        return basis[0] + torch.tensordot(self.amplitudes(z.flatten(1)), basis[1:], 1)
