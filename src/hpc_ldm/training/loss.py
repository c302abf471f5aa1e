"""The loss of a batch of windows."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.linalg import vector_norm

from hpc_ldm.config.schema import TrainSettings
from hpc_ldm.data.windows import TrainingPart, Windows
from hpc_ldm.model.network import Network
from hpc_ldm.training.replicas import Replicas

# A snapshot counts as at least this share of the typical norm, so that one near zero cannot take over.
_SMALLEST_NORM = 0.1
_SAMPLED_SNAPSHOTS = 512


class RelativeError(nn.Module):
    """The relative L2 error of scaled snapshots, averaged over the fields.

    Norms are measured from zero, or from the nearest end of a range that does not contain it: a large
    offset would hide a field's errors.
    """

    origin: Tensor
    floor: Tensor

    def __init__(self, network: Network, part: TrainingPart) -> None:
        super().__init__()
        scaling, fields = network.scaling, network.description.fields
        self.space_axes = tuple(range(-1 - len(network.description.space), -1))
        origin = scaling.centre.new_tensor([np.clip(0, field.low, field.high) for field in fields])
        self.register_buffer("origin", scaling(origin), persistent=False)
        sample = scaling(scaling.centre.new_tensor(part.u[:: max(1, len(part.u) // _SAMPLED_SNAPSHOTS)]))
        typical = self._norm(sample - self.origin).mean(0)
        constant = self._norm(torch.ones_like(sample[0]))
        self.register_buffer("floor", torch.where(typical > 0, _SMALLEST_NORM * typical, constant), persistent=False)

    def forward(self, prediction: Tensor, target: Tensor) -> Tensor:
        return (self._norm(prediction - target) / self._norm(target - self.origin).maximum(self.floor)).mean(-1)

    def _norm(self, u: Tensor) -> Tensor:
        return vector_norm(u, dim=self.space_axes)


class WindowLoss(nn.Module):
    def __init__(self, network: Network, part: TrainingPart, settings: TrainSettings, replicas: Replicas) -> None:
        super().__init__()
        self.network, self.settings, self.replicas = network, settings, replicas
        self.relative_error = RelativeError(network, part)

    def forward(self, windows: Windows) -> Tensor:
        """Weighted so that the mean over the ranks, which DDP takes, is the mean over the global batch."""
        network, settings = self.network, self.settings
        t, mu, ends, positions, targets = (
            torch.from_numpy(array).to(network.device)
            for array in (windows.t, windows.mu, windows.ends, windows.positions, windows.targets)
        )
        ends = network.scaling(ends if settings.consistency else ends[:, :1])
        encoded = network.encode(ends.flatten(0, 1)).unflatten(0, ends.shape[:2])
        path = network.dynamics(encoded[:, 0], t, mu, 1, network.backend)
        decoded = network.decode(path[torch.arange(len(path), device=path.device)[:, None], positions])
        targets = network.scaling(targets)
        if settings.loss == "relative":
            loss = self.relative_error(decoded, targets).mean()
        else:
            loss = nn.functional.mse_loss(decoded, targets)
        if settings.consistency:
            drift = vector_norm((path[:, -1] - encoded[:, 1]).flatten(1), dim=1).mean()
            loss = loss + settings.consistency * drift / self._spread(encoded.flatten(0, 1).flatten(1))
        return loss * (len(path) * self.replicas.size / settings.batch_size)

    def _spread(self, states: Tensor) -> Tensor:
        """Over the global batch. Unless drift is relative to it, the encoder shrinks to a point."""
        states = states.double()  # the variance is a difference of large sums
        moments = self.replicas.sum(torch.stack([states, states.square()]).sum(1))
        mean, mean_square = moments / (2 * self.settings.batch_size)
        return ((mean_square - mean.square()).sum() + 1e-12).sqrt().float()
