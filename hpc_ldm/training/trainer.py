"""The trainer, which takes one optimiser step at a time."""

import logging
import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import torch

from hpc_ldm.config.schema import TrainSettings
from hpc_ldm.data.training_set import TrainingSet
from hpc_ldm.errors import DivergedError, HpcLdmError
from hpc_ldm.machine import reuse_freed_memory
from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel
from hpc_ldm.training.distributed import DistributedContext
from hpc_ldm.training.extra_loss import ExtraLoss
from hpc_ldm.training.loss import WindowLoss
from hpc_ldm.training.memory import require_room_to_train, takes_whole_snapshots
from hpc_ldm.training.optimizer import SoapOrAdam
from hpc_ldm.training.projected_loss import ProjectedLoss, projected_set
from hpc_ldm.training.sampled_loss import SampledLoss, SampledRows, sampled_set
from hpc_ldm.training.schedule import learning_rate
from hpc_ldm.training.threads import SpinWatch
from hpc_ldm.training.window_loader import WindowLoader

log = logging.getLogger(__name__)

_LARGEST_GRADIENT = 1.0
_MOST_SKIPS_IN_A_ROW = 5
_NOT_FOR_A_PROJECTION = {"noise": 0.0, "augmentation": 0.0, "shifts": False, "consistency": 0.0, "curvature": 0.0}


def diverged(what: str, step: int, settings: TrainSettings) -> DivergedError:
    return DivergedError(
        f"Training diverged at step {step}: {what} is NaN or infinite. Start a new run with "
        f"train.learning_rate below {settings.learning_rate:.3g}, or with more train.substeps."
    )


class _Evaluation(NamedTuple):
    """What a pass over the global batch gives, alike on every rank."""

    losses: dict[str, float]
    gradient: torch.Tensor
    norm: float
    votes: list[bool]


class Trainer:
    """A model with its batches, its loss and its optimiser. Every rank has one, and they step together."""

    def __init__(
        self,
        model: LatentDynamicsModel,
        training_set: TrainingSet,
        settings: TrainSettings,
        context: DistributedContext,
        extra_loss: ExtraLoss | None = None,
    ) -> None:
        if settings.batch_size < context.size:
            raise HpcLdmError(
                f"train.batch_size = {settings.batch_size} is too few for {context.size} ranks. Raise it."
            )
        self.model = model
        self.training_set = training_set
        self.settings = settings
        self.context = context
        self.earlier_steps = 0  # The weights had so many before this run.
        self.loss: WindowLoss | ProjectedLoss
        projection = model.autoencoder.projection()
        cell_coder = model.autoencoder.cell_coder()
        used = settings.model_copy(update=_NOT_FOR_A_PROJECTION) if projection else settings
        is_whole = takes_whole_snapshots(model, settings, bool(extra_loss))
        if extra_loss:  # The model was found to fit without knowing of it.
            require_room_to_train(model, training_set, settings, context, has_extra_loss=True)
        if projection and not is_whole:
            self.loss = ProjectedLoss(model, projection, training_set, used)
            self._windows = WindowLoader(projected_set(training_set, projection, context), used, context, model)
        elif cell_coder and not is_whole:
            rows = SampledRows(training_set, cell_coder)
            self.loss = SampledLoss(model, rows, training_set, used, context)
            sampled = sampled_set(training_set, rows, (model.spec.grid, model.spec.periods, cell_coder.cells), context)
            self._windows = WindowLoader(sampled, used.model_copy(update={"shifts": False}), context, model)
        else:
            self.loss = WindowLoss(model, training_set, used, context, extra_loss)
            self._windows = WindowLoader(training_set, used, context, model)
        trained = [weight for weight in model.parameters() if weight.requires_grad]
        self.optimizer = SoapOrAdam(trained, settings.optimizer, settings.weight_decay)
        self._uses_ddp = not model.dynamics.trains_on_host  # DDP needs the weights on the ranks' own device.
        self._distributed_loss = context.wrap(self.loss) if self._uses_ddp else self.loss
        self._skips = 0
        self._spinning = SpinWatch()
        reuse_freed_memory()
        if context.size > 1:
            # DDP reorders its buckets after one pass, and with them the sums. A resumed run must round alike.
            self.gradient(0)

    def gradient(self, step: int) -> tuple[dict[str, float], torch.Tensor]:
        """Returns "loss" and each of its terms, and the gradient, all of the global batch."""
        return self._evaluate(step, ())[:2]

    def rate(self, step: int) -> float:
        return learning_rate(self.settings, step, self.earlier_steps)

    def step(self, step: int) -> dict[str, float]:
        """Takes one optimiser step and returns the losses of `gradient`. They are NaN if the step is skipped."""
        return self.step_and_vote(step, ())[0]

    def step_and_vote(self, step: int, votes: Sequence[bool]) -> tuple[dict[str, float], list[bool]]:
        """Takes a step, and also tells for each vote whether any rank has cast it."""
        with self._spinning.step():
            losses, gradient, norm, outcomes = self._evaluate(step, votes)
            is_taken = self._update(step, gradient, norm)
        return losses if is_taken else dict.fromkeys(losses, math.nan), outcomes

    def _evaluate(self, step: int, votes: Sequence[bool]) -> _Evaluation:
        """The losses, the votes and the gradient's norm come back together, so the host waits for a GPU only once."""
        terms = self._distributed_loss(self._windows(step))
        loss = reduce(torch.add, terms.values())
        ballots = (loss.new_full((), float(vote)) for vote in votes)
        shares = torch.stack([loss, *terms.values(), *ballots]).detach().to(self.optimizer.weights[0].dtype)
        if self._uses_ddp:
            summed = self.context.begin_sum(shares)
            (loss * self.context.size).backward()  # DDP takes the mean over the ranks, and their shares must add up.
            gradient = self.optimizer.take_gradient()
            totals = summed()
        else:
            loss.backward()
            gradient = self.optimizer.take_gradient()
            gradient, totals = self.context.sum(torch.cat([gradient, shares])).split([len(gradient), len(shares)])
        norm, *numbers = torch.cat([torch.linalg.vector_norm(gradient)[None], totals]).tolist()
        losses = dict(zip(["loss", *terms], numbers, strict=False))
        return _Evaluation(losses, gradient, norm, [count > 0 for count in numbers[len(losses) :]])

    def _update(self, step: int, gradient: torch.Tensor, norm: float) -> bool:
        """Tells whether the step is taken."""
        # Every rank holds the same gradient, so they all skip, or stop, together.
        if not math.isfinite(norm):
            self._skips += 1
            if self._skips >= _MOST_SKIPS_IN_A_ROW:
                raise diverged(f"for {self._skips} steps in a row, the loss or its gradient", step + 1, self.settings)
            log.warning("Step %d is skipped: the loss or its gradient is NaN or infinite.", step + 1)
            return False
        self._skips = 0
        if norm > _LARGEST_GRADIENT:
            gradient *= _LARGEST_GRADIENT / norm
        self.optimizer.step(gradient, self.rate(step))
        if self.optimizer.refreshes:
            # Eigenvectors can differ between nodes, and the ranks would drift apart.
            self.context.copy_from_leader([*self.optimizer.weights, *self.optimizer.state().values()])
        return True
