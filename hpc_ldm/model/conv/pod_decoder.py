"""A linear path beside the decoder, from the latent state to the data's leading POD modes.

A mesh's fine detail stays where its walls are. Convolutions learn that slowly, and these modes hold it from the start.
"""

import torch
from torch import Tensor, nn

_NOISE = 1e-2  # that the first fit expects in the latent state, relative to its spread


class PodDecoder(nn.Module):
    basis: Tensor

    def __init__(self, count: int, latent_size: int, snapshot: tuple[int, ...]) -> None:
        super().__init__()
        self.register_buffer("basis", torch.zeros(1 + count, *snapshot))  # the mean, then the modes
        self.amplitudes = nn.Linear(latent_size, count)

    @torch.no_grad()
    def fit(self, u: Tensor, z: Tensor) -> None:
        """To snapshots and their latent states. A mode is as large as its part in them, so all train alike."""
        rows, states = (values.flatten(1).double() for values in (u, z))
        mean, centre = rows.mean(0), states.mean(0)
        rows, states = rows - mean, states - centre
        vectors = torch.linalg.eigh(rows @ rows.T).eigenvectors.flip(1)[:, : len(self.basis) - 1]
        amplitudes = rows.new_zeros(len(rows), len(self.basis) - 1)
        amplitudes[:, : vectors.shape[1]] = vectors * len(rows) ** 0.5
        self.basis.copy_(torch.cat([mean[None], amplitudes.T @ rows / len(rows)]).view_as(self.basis))
        ridge = len(rows) * _NOISE**2 * (states.square().mean() + 1e-12) * torch.eye(len(centre))
        weight = torch.linalg.solve(states.T @ states + ridge, states.T @ amplitudes).T
        self.amplitudes.load_state_dict({"weight": weight, "bias": -weight @ centre})

    def forward(self, z: Tensor) -> Tensor:
        return self.basis[0] + torch.tensordot(self.amplitudes(z.flatten(1)), self.basis[1:], 1)
