"""The trainer, which takes one optimiser step at a time."""

import logging
import math
from functools import reduce

import torch

from hpc_ldm.config.schema import TrainSettings
from hpc_ldm.data.training_set import TrainingSet
from hpc_ldm.errors import DivergedError, HpcLdmError
from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel
from hpc_ldm.training.distributed import DistributedContext
from hpc_ldm.training.loss import WindowLoss
from hpc_ldm.training.optimizer import SoapOrAdam
from hpc_ldm.training.projected_loss import ProjectedLoss, projected_set
from hpc_ldm.training.schedule import learning_rate
from hpc_ldm.training.window_loader import WindowLoader

log = logging.getLogger(__name__)

_LARGEST_GRADIENT = 1.0
_MOST_SKIPS_IN_A_ROW = 5


def diverged(what: str, step: int, settings: TrainSettings) -> DivergedError:
    return DivergedError(
        f"Training diverged at step {step}: {what} is NaN or infinite. Start a new run with "
        f"train.learning_rate below {settings.learning_rate:.3g}, or with more train.substeps."
    )


class Trainer:
    """A model with its batches, its loss and its optimiser. Every rank has one, and they step together."""

    def __init__(
        self,
        model: LatentDynamicsModel,
        training_set: TrainingSet,
        settings: TrainSettings,
        context: DistributedContext,
    ) -> None:
        if settings.batch_size < context.size:
            raise HpcLdmError(
                f"train.batch_size = {settings.batch_size} is too few for {context.size} ranks. Raise it."
            )
        self.model = model
        self.training_set = training_set
        self.settings = settings
        self.context = context
        self.loss: WindowLoss | ProjectedLoss
        if projection := model.autoencoder.projection():
            self.loss = ProjectedLoss(model, projection, training_set, settings)
            plain = settings.model_copy(update={"noise": 0.0, "augmentation": 0.0, "shifts": False})
            self._windows = WindowLoader(projected_set(training_set, projection, context), plain, context, model.spec)
        else:
            self.loss = WindowLoss(model, training_set, settings, context)
            self._windows = WindowLoader(training_set, settings, context, model.spec)
        self.optimizer = SoapOrAdam(model.parameters(), settings.optimizer, settings.weight_decay)
        self._distributed_loss = context.wrap(self.loss)
        self._skips = 0
        if context.size > 1:
            # DDP reorders its buckets after one pass, and with them the sums. A resumed run must round alike.
            self.gradient(0)

    def gradient(self, step: int) -> tuple[dict[str, float], torch.Tensor]:
        """Returns this rank's share of "loss" and of each of its terms, and the gradient of the global batch."""
        terms = self._distributed_loss(self._windows(step))
        loss = reduce(torch.add, terms.values())
        (loss * self.context.size).backward()  # DDP takes the mean over the ranks, and their shares must add up.
        losses = {name: value.item() for name, value in {"loss": loss, **terms}.items()}
        return losses, self.optimizer.take_gradient()

    def step(self, step: int) -> dict[str, float]:
        """Takes one optimiser step and returns the losses of `gradient`. They are NaN if the step is skipped."""
        losses, gradient = self.gradient(step)
        # Every rank holds the same gradient, so they all skip, or stop, together.
        norm = torch.linalg.vector_norm(gradient).item()
        if not math.isfinite(norm):
            self._skips += 1
            if self._skips >= _MOST_SKIPS_IN_A_ROW:
                raise diverged(f"for {self._skips} steps in a row, the loss or its gradient", step + 1, self.settings)
            log.warning("Step %d is skipped: the loss or its gradient is NaN or infinite.", step + 1)
            return dict.fromkeys(losses, math.nan)
        self._skips = 0
        if norm > _LARGEST_GRADIENT:
            gradient *= _LARGEST_GRADIENT / norm
        self.optimizer.step(gradient, learning_rate(self.settings, step))
        if self.optimizer.refreshes:
            # Eigenvectors can differ between nodes, and the ranks would drift apart.
            self.context.copy_from_leader([*self.optimizer.weights, *self.optimizer.state().values()])
        return losses
