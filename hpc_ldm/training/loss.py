"""The loss of a batch of windows."""

import math

import numpy as np
import torch
from torch import Tensor, nn
from torch.linalg import vector_norm

from hpc_ldm.config.schema import TrainSettings
from hpc_ldm.data.training_set import TrainingSet
from hpc_ldm.data.windows import augmented_count
from hpc_ldm.model.base import Coder
from hpc_ldm.model.latent_dynamics_model import ForwardPass, LatentDynamicsModel
from hpc_ldm.model.projection import SMALLEST_NORM
from hpc_ldm.training.batch import Batch
from hpc_ldm.training.curvature import curvatures
from hpc_ldm.training.distributed import DistributedContext
from hpc_ldm.training.extra_loss import ExtraLoss, mean_of

# The typical norm is the mean, up to this many times the median run's. A few huge runs would make every error small.
_MOST_ABOVE_MEDIAN = 3.0
_LEAST_FLOOR = 1e-10  # Gradients stay finite where a huge run has scaled the others to nothing.


class RelativeError(nn.Module):
    """The relative L2 error of scaled snapshots (snapshot, *space, field), averaged over the fields.

    A sample of the nodes may stand for them all.
    """

    zero_level: Tensor  # This and `floor` are scaled, and the other two physical and in float64.
    floor: Tensor
    physical_zero_level: Tensor
    physical_floor: Tensor

    def __init__(self, model: LatentDynamicsModel, training_set: TrainingSet) -> None:
        super().__init__()
        scaling = model.scaling
        self._nodes = math.prod(model.spec.space)
        zero_level = torch.tensor(training_set.zero_level, dtype=torch.float64, device=model.device)
        sample = zero_level.new_tensor(training_set.sample()).flatten(1, -2)
        norms = self._norm(sample - zero_level)
        run_lengths = np.unique(training_set.sample_owners(), return_counts=True)[1].tolist()
        runs = torch.stack([run.mean(0) for run in norms.split(run_lengths)])
        typical = norms.mean(0).fmin(_MOST_ABOVE_MEDIAN * runs.where(runs > 0, torch.nan).nanmedian(0).values)
        floor = torch.where(
            typical > 0, SMALLEST_NORM * typical, scaling.radius * self._norm(torch.ones_like(sample[0]))
        )
        self.register_buffer("zero_level", scaling(zero_level), persistent=False)
        self.register_buffer("floor", (floor / scaling.radius).float().clamp_min(_LEAST_FLOOR), persistent=False)
        self.register_buffer("physical_zero_level", zero_level, persistent=False)
        self.register_buffer("physical_floor", floor, persistent=False)

    def forward(self, prediction: Tensor, target: Tensor) -> Tensor:
        return self._ratio(prediction, target, self.zero_level, self.floor)

    def physical(self, prediction: Tensor, truth: Tensor) -> Tensor:
        """Takes physical snapshots, whose errors no scaling can round away."""
        return self._ratio(prediction, truth.double(), self.physical_zero_level, self.physical_floor)

    def _ratio(self, prediction: Tensor, target: Tensor, zero_level: Tensor, floor: Tensor) -> Tensor:
        error, size = (self._norm(u.flatten(1, -2)) for u in (prediction - target, target - zero_level))
        return (error / size.maximum(floor)).mean(-1)

    def _norm(self, u: Tensor) -> Tensor:
        norm = vector_norm(u, dim=-2)
        return norm if u.shape[-2] == self._nodes else norm * math.sqrt(self._nodes / u.shape[-2])


class WindowLoss(nn.Module):
    """loss = rollout + augmentation + consistency + curvature + penalties + extra, over a global batch.

    rollout       mean error(decode(z(t)), u(t)), over the windows and their decoded times
    augmentation  weight * mean error(decode(encode(v)), v), over the augmented copies v
    consistency   weight * mean |z(last) - encode(u(last))| / spread, over the windows
    curvature     weight * mean |a second difference of the vector field| / spread, over the windows
    a penalty     weight * its mean over every snapshot that is encoded; `conv`'s autoencoder has `anchor`
    extra         the mean of a user's own term, over the same snapshots as the rollout's

    The error is that of `train.loss`. Each weight is the [train] setting of the term's name, and a term whose weight
    is zero is left out.
    """

    def __init__(
        self,
        model: LatentDynamicsModel,
        training_set: TrainingSet,
        settings: TrainSettings,
        context: DistributedContext,
        extra_loss: ExtraLoss | None = None,
    ) -> None:
        super().__init__()
        self.model = model
        self.settings = settings
        self.context = context
        self._extra_loss = [extra_loss] if extra_loss else []  # A user's module must not become a part of this one.
        self.relative_error = RelativeError(model, training_set)

    def forward(self, windows: Batch) -> dict[str, Tensor]:
        """Returns this rank's share of each term. The shares of all ranks and terms add up to the loss."""
        settings = self.settings
        has_latent_terms = settings.consistency or settings.curvature
        encoded = 2 if has_latent_terms else 1
        coder, targets = self._coder_and_targets(windows)
        augmented = windows.augmented if len(windows.augmented) else None
        result: ForwardPass = self.model(
            windows.ends[:, :encoded],
            windows.t,
            windows.conditions,
            windows.step_counts,
            decode_at=windows.positions,
            extra=augmented,
            slopes=None if windows.slopes is None else windows.slopes[:, :encoded],
            coder=coder,
        )
        assert result.decoded is not None
        errors = self._errors(result.decoded, targets if augmented is None else torch.cat([targets, augmented]))

        terms = {"rollout": errors[: len(targets)].sum() / (settings.batch_size * windows.positions.shape[1])}
        if settings.augmentation:
            terms["augmentation"] = settings.augmentation * errors[len(targets) :].sum() / augmented_count(settings)
        if has_latent_terms:
            terms |= self._latent_terms(result, windows)
        encoded_count = settings.batch_size * encoded + augmented_count(settings)
        for name, penalty in result.penalties.items():
            if weight := getattr(settings, name):
                terms[name] = weight * penalty.sum() / encoded_count
        for extra_loss in self._extra_loss:
            prediction = self.model.scaling.inverse(result.decoded[: len(targets)])
            t = windows.t.gather(1, windows.positions).flatten()
            mu = windows.mu.repeat_interleave(windows.positions.shape[1], 0)
            terms["extra"] = mean_of(extra_loss, prediction, targets, t, mu) * len(windows.t) / settings.batch_size
        return terms

    def _coder_and_targets(self, windows: Batch) -> tuple[Coder, Tensor]:
        return self.model.autoencoder, windows.targets.flatten(0, 1)

    def _latent_terms(self, result: ForwardPass, windows: Batch) -> dict[str, Tensor]:
        settings = self.settings
        distances = vector_norm((result.path[:, -1] - result.encodings[:, 1]).flatten(1), dim=1)
        distance = distances.sum() / settings.batch_size
        spread, whole_distance = self._spread(result.encodings.flatten(0, 1).flatten(1), distance)
        terms = {}
        if settings.consistency:
            # This is zero, with the gradient that every rank's share has in the spread. So no rank waits going back.
            through_spread = whole_distance * (1 / spread - 1 / spread.detach())
            terms["consistency"] = settings.consistency * (distance / spread.detach() + through_spread)
        if settings.curvature:
            bends = curvatures(self.model, result.encodings, windows.t, windows.conditions, windows.curvature_draws)
            terms["curvature"] = settings.curvature * (bends.sum() / settings.batch_size) / spread.detach()
        return terms

    def _errors(self, prediction: Tensor, truth: Tensor) -> Tensor:
        """Compares scaled predictions with physical snapshots, both (snapshot, *space, field)."""
        target = self.model.scaling(truth)
        if self.settings.loss == "relative":
            return self.relative_error(prediction, target)
        return (prediction - target).square().flatten(1).mean(1)

    def _spread(self, states: Tensor, distance: Tensor) -> tuple[Tensor, Tensor]:
        """Measures how far the global batch's states lie apart. Without it, the encoder would shrink to a point.

        Its gradient is that in this rank's states. The same sum over the ranks also gives their whole `distance`.
        """
        states = states.double()  # The variance is a difference of large sums.
        own = torch.cat([states.sum(0), states.square().sum(0), distance.detach().double()[None]])
        totals = self.context.sum(own) + (own - own.detach())
        mean, mean_square = totals[:-1].view(2, -1) / (2 * self.settings.batch_size)
        return ((mean_square - mean.square()).sum() + 1e-12).sqrt().float(), totals[-1].detach().float()
