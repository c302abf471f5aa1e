"""The loss of a batch of windows."""

import torch
from torch import Tensor, nn
from torch.linalg import vector_norm

from hpc_ldm.config.schema import TrainSettings
from hpc_ldm.data.part import TrainingPart
from hpc_ldm.data.windows import Windows, warped_count
from hpc_ldm.model.network import Network
from hpc_ldm.training.replicas import Replicas

# A snapshot counts as at least this share of the typical norm, so that one near zero cannot take over.
_SMALLEST_NORM = 0.1


class RelativeError(nn.Module):
    """The relative L2 error of scaled snapshots, averaged over the fields."""

    origin: Tensor
    floor: Tensor

    def __init__(self, network: Network, part: TrainingPart) -> None:
        super().__init__()
        scaling = network.scaling
        self.space_axes = tuple(range(-1 - len(network.description.space), -1))
        origin = scaling.centre.new_tensor(part.origin)
        self.register_buffer("origin", scaling(origin), persistent=False)
        sample = scaling(scaling.centre.new_tensor(part.sample()))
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
        """This rank's part of each global mean, weighted so that DDP's mean over the ranks adds the parts."""
        network, settings = self.network, self.settings
        t, mu, positions, ends, targets, warped = (
            torch.from_numpy(array).to(network.device)
            for array in (windows.t, windows.mu, windows.positions, windows.ends, windows.targets, windows.warped)
        )
        ends = ends if settings.consistency else ends[:, :1]
        # The warped copies go last, and share the windows' two calls of the coders.
        given, wanted = (network.scaling(torch.cat([u.flatten(0, 1), warped])) for u in (ends, targets))
        encoded, corrections = network.autoencoder.encode(given, network.backend)
        at_ends, of_warped = encoded.split([len(given) - len(warped), len(warped)])
        at_ends = at_ends.unflatten(0, ends.shape[:2])
        path = network.dynamics(at_ends[:, 0], t, mu, windows.splits, network.backend)
        states = path[torch.arange(len(path), device=path.device)[:, None], positions].flatten(0, 1)
        errors = self._errors(network.decode(torch.cat([states, of_warped])[None])[0], wanted)

        loss = errors[: len(states)].sum() / (settings.batch_size * positions.shape[1])
        if settings.augmentation:
            loss = loss + settings.augmentation * errors[len(states) :].sum() / warped_count(settings)
        if settings.consistency:
            drift = vector_norm((path[:, -1] - at_ends[:, 1]).flatten(1), dim=1).sum() / settings.batch_size
            loss = loss + settings.consistency * drift / self._spread(at_ends.flatten(0, 1).flatten(1))
        if settings.anchor and network.autoencoder.has_averages:
            count = settings.batch_size * ends.shape[1] + warped_count(settings)
            sizes = vector_norm(corrections.flatten(1), dim=1) / corrections[0].numel() ** 0.5
            loss = loss + settings.anchor * sizes.sum() / count
        return loss * self.replicas.size

    def _errors(self, prediction: Tensor, target: Tensor) -> Tensor:
        if self.settings.loss == "relative":
            return self.relative_error(prediction, target)
        return (prediction - target).square().flatten(1).mean(1)

    def _spread(self, states: Tensor) -> Tensor:
        """Over the global batch. Unless drift is relative to it, the encoder shrinks to a point."""
        states = states.double()  # the variance is a difference of large sums
        moments = self.replicas.sum(torch.stack([states, states.square()]).sum(1))
        mean, mean_square = moments / (2 * self.settings.batch_size)
        return ((mean_square - mean.square()).sum() + 1e-12).sqrt().float()
