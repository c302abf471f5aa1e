"""Whether a training step fits in memory, estimated before anything of its size is made."""

import math

from hpc_ldm.config.schema import TrainSettings
from hpc_ldm.data.training_set import TrainingSet
from hpc_ldm.data.windows import longest_window
from hpc_ldm.machine import require_memory, usable_memory
from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel
from hpc_ldm.training.backends import training_device
from hpc_ldm.training.distributed import DistributedContext
from hpc_ldm.training.optimizer import basis_size

_SMALLER_MODEL = "model.widths, model.channels or model.latent_channels"
REMEDY = f"Lower train.batch_size, train.substeps, train.window, {_SMALLER_MODEL}."
# Gradients, the optimiser, the best weights and the writing of a checkpoint each hold copies.
_COPIES_OF_WEIGHTS = 16
_COPIES_OF_BASES = 6
_FOR_SNAPSHOTS = 0.4  # PyTorch itself and the step need the rest of a small job's memory.


def snapshot_budget(settings: TrainSettings, context: DistributedContext) -> float:
    """Returns the bytes beyond which snapshots are streamed. The default gives way to the rank with least room."""
    if settings.memory != TrainSettings.model_fields["memory"].default:
        return settings.memory * 2**30
    return min(settings.memory * 2**30, _FOR_SNAPSHOTS * min(context.on_each(usable_memory)))


def takes_whole_snapshots(model: LatentDynamicsModel, settings: TrainSettings, has_extra_loss: bool) -> bool:
    """Tells whether a step needs more than coordinates or sampled nodes, as a user's term and stretched copies do."""
    coder = model.autoencoder
    return has_extra_loss or not (coder.projection() or (coder.cell_coder() and not settings.augmentation))


def require_room_to_train(
    model: LatentDynamicsModel,
    training_set: TrainingSet,
    settings: TrainSettings,
    context: DistributedContext,
    has_extra_loss: bool = False,
) -> None:
    """The estimate is a low one, and leaves out a GPU's memory. `within_memory` explains what slips through."""
    is_whole = takes_whole_snapshots(model, settings, has_extra_loss)
    # Nodes may differ in memory.
    context.on_each(lambda: _require_room(model, training_set, settings, context, is_whole))


def _require_room(
    model: LatentDynamicsModel,
    training_set: TrainingSet,
    settings: TrainSettings,
    context: DistributedContext,
    is_whole: bool,
) -> None:
    assert settings.substeps is not None
    on_cpu = training_device(model, context).type == "cpu"
    bases = basis_size(model.parameters(), settings.optimizer)
    weights = 4 * (_COPIES_OF_WEIGHTS * model.weight_count() + _COPIES_OF_BASES * bases) if on_cpu else 0
    require_memory(weights, f"Training {model.weight_count():,} weights", f"Lower {_SMALLER_MODEL}.")

    length = min(longest_window(settings), int(training_set.lengths.max()))
    steps = (length - 1) * settings.substeps
    coded = 2 + min(settings.decoded or math.inf, steps + 1 if settings.interpolation else length)
    taped = steps * model.dynamics.taped_values() + coded * model.autoencoder.taped_values() if on_cpu else 0
    windows = math.ceil(settings.batch_size / context.size)
    times = 8 * settings.batch_size * steps  # Every rank draws the whole batch's.
    size = weights + times + windows * (4 * taped + (coded * training_set.snapshot_bytes if is_whole else 0))
    require_memory(size, f"A step on {windows:,} windows of {steps:,} Runge-Kutta steps", REMEDY)
