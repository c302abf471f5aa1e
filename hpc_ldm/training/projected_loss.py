"""The loss of a model whose autoencoder is a fixed projection. A step sees coordinates alone, never the mesh."""

from copy import copy
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor, nn

from hpc_ldm.config.schema import TrainSettings
from hpc_ldm.data.training_set import TrainingSet
from hpc_ldm.machine import require_memory
from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel
from hpc_ldm.model.projection import Projection, projected_errors
from hpc_ldm.training.batch import Batch
from hpc_ldm.training.distributed import DistributedContext
from hpc_ldm.training.loss import RelativeError

# The timing and the run itself have the same basis, so each training set keeps its latest projection.
_LATEST: WeakKeyDictionary[TrainingSet, tuple[Projection, np.ndarray]] = WeakKeyDictionary()


def projected_set(training_set: TrainingSet, projection: Projection, context: DistributedContext) -> TrainingSet:
    """Returns a view whose snapshots are projected rows, in memory. The ranks share the one pass over the data."""
    known, rows = _LATEST.get(training_set, (None, None))
    if known is None or rows is None or not np.array_equal(known.modes, projection.modes):
        size = 16 * len(training_set.t) * projection.row_size
        require_memory(size, "The training snapshots' coordinates", "Raise train.stride, or lower model.modes.")
        rows = np.concatenate(context.map(partial(projection.run, training_set), range(len(training_set.mu))))
        _LATEST[training_set] = (projection, rows)
    view = copy(training_set)
    view.u = rows
    view.streams = False
    return view


class ProjectedLoss(nn.Module):
    """`WindowLoss` on windows of projected rows. It has only the rollout's term, whose value is the same."""

    grams: Tensor
    floor: Tensor

    def __init__(
        self, model: LatentDynamicsModel, projection: Projection, training_set: TrainingSet, settings: TrainSettings
    ) -> None:
        super().__init__()
        self.model = model
        self.settings = settings
        self.relative_error = RelativeError(model, training_set)
        self._projection = projection
        self.register_buffer("grams", torch.from_numpy(projection.grams).to(model.device), persistent=False)
        self.register_buffer("floor", self.relative_error.floor.double() / projection.size, persistent=False)

    def forward(self, windows: Batch) -> dict[str, Tensor]:
        dynamics = self.model.dynamics
        modes = len(self._projection.modes)
        start = windows.ends[:, 0, :modes]
        if windows.slopes is not None:
            start = torch.cat([start, dynamics.time_scale * windows.slopes[:, 0, :modes]], 1)
        positions = windows.positions
        targets = windows.targets
        path = dynamics.rollout(start[:, None], windows.t, windows.conditions, windows.step_counts, self.model.backend)
        reached = path[torch.arange(len(path), device=path.device)[:, None], positions, 0, :modes]
        errors = projected_errors(reached, targets, self.grams, self.floor)
        if self.settings.loss == "squared":
            norms = targets[..., -len(self.floor) :].maximum(self.floor) * self._projection.size
            errors = (errors * norms).square() / len(self._projection.origin)
        return {"rollout": errors.mean(-1).sum() / (self.settings.batch_size * positions.shape[1])}
