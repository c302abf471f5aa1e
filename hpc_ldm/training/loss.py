"""The loss of a batch of windows."""

import torch
from torch import Tensor, nn
from torch.linalg import vector_norm

from hpc_ldm.config.schema import TrainSettings
from hpc_ldm.data.training_set import TrainingSet
from hpc_ldm.data.windows import Windows, augmented_count
from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel
from hpc_ldm.training.distributed import DistributedContext

# A snapshot counts as at least this share of the typical norm, so that one near zero cannot take over.
_SMALLEST_NORM = 0.1


class RelativeError(nn.Module):
    """The relative L2 error of scaled snapshots, averaged over the fields."""

    zero_level: Tensor
    floor: Tensor

    def __init__(self, model: LatentDynamicsModel, training_set: TrainingSet) -> None:
        super().__init__()
        scaling = model.scaling
        self.space_axes = tuple(range(-1 - len(model.spec.space), -1))
        zero_level = scaling.centre.new_tensor(training_set.zero_level)
        self.register_buffer("zero_level", scaling(zero_level), persistent=False)
        sample = scaling(scaling.centre.new_tensor(training_set.sample()))
        typical = self._norm(sample - self.zero_level).mean(0)
        constant = self._norm(torch.ones_like(sample[0]))
        self.register_buffer("floor", torch.where(typical > 0, _SMALLEST_NORM * typical, constant), persistent=False)

    def forward(self, prediction: Tensor, target: Tensor) -> Tensor:
        return (self._norm(prediction - target) / self._norm(target - self.zero_level).maximum(self.floor)).mean(-1)

    def _norm(self, u: Tensor) -> Tensor:
        return vector_norm(u, dim=self.space_axes)


class WindowLoss(nn.Module):
    def __init__(
        self,
        model: LatentDynamicsModel,
        training_set: TrainingSet,
        settings: TrainSettings,
        context: DistributedContext,
    ) -> None:
        super().__init__()
        self.model, self.settings, self.context = model, settings, context
        self.relative_error = RelativeError(model, training_set)

    def forward(self, windows: Windows) -> Tensor:
        """This rank's part of each global mean, weighted so that DDP's mean over the ranks adds the parts."""
        model, settings = self.model, self.settings
        t, mu, positions, ends, targets, augmented = (
            torch.from_numpy(array).to(model.device)
            for array in (windows.t, windows.mu, windows.positions, windows.ends, windows.targets, windows.augmented)
        )
        ends = ends if settings.consistency else ends[:, :1]
        # The augmented copies go last, and share the windows' two calls of the coders.
        given, wanted = (model.scaling(torch.cat([u.flatten(0, 1), augmented])) for u in (ends, targets))
        encoded, corrections = model.autoencoder.encode(given, model.backend)
        at_ends, of_augmented = encoded.split([len(given) - len(augmented), len(augmented)])
        at_ends = at_ends.unflatten(0, ends.shape[:2])
        path = model.dynamics(at_ends[:, 0], t, mu, windows.step_counts, model.backend)
        states = path[torch.arange(len(path), device=path.device)[:, None], positions].flatten(0, 1)
        errors = self._errors(model.decode(torch.cat([states, of_augmented])[None])[0], wanted)

        loss = errors[: len(states)].sum() / (settings.batch_size * positions.shape[1])
        if settings.augmentation:
            loss = loss + settings.augmentation * errors[len(states) :].sum() / augmented_count(settings)
        if settings.consistency:
            drift = vector_norm((path[:, -1] - at_ends[:, 1]).flatten(1), dim=1).sum() / settings.batch_size
            loss = loss + settings.consistency * drift / self._spread(at_ends.flatten(0, 1).flatten(1))
        if settings.anchor and model.autoencoder.has_averages:
            count = settings.batch_size * ends.shape[1] + augmented_count(settings)
            sizes = vector_norm(corrections.flatten(1), dim=1) / corrections[0].numel() ** 0.5
            loss = loss + settings.anchor * sizes.sum() / count
        return loss * self.context.size

    def _errors(self, prediction: Tensor, target: Tensor) -> Tensor:
        if self.settings.loss == "relative":
            return self.relative_error(prediction, target)
        return (prediction - target).square().flatten(1).mean(1)

    def _spread(self, states: Tensor) -> Tensor:
        """Over the global batch. Unless drift is relative to it, the encoder shrinks to a point."""
        states = states.double()  # the variance is a difference of large sums
        moments = self.context.sum(torch.stack([states, states.square()]).sum(1))
        mean, mean_square = moments / (2 * self.settings.batch_size)
        return ((mean_square - mean.square()).sum() + 1e-12).sqrt().float()
