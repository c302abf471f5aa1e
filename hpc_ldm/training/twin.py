"""A model's twin: a second vector field that suits the training data as well, and differs where that is silent."""

import math
import time
from contextlib import suppress

from hpc_ldm.config.schema import TrainSettings
from hpc_ldm.data.training_set import TrainingSet
from hpc_ldm.errors import DivergedError
from hpc_ldm.model.base import Twin
from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel
from hpc_ldm.training.backends import place
from hpc_ldm.training.distributed import DistributedContext
from hpc_ldm.training.trainer import Trainer

_STEPS = (20, 150)  # The twin takes one step for so many of the run's, up to the second number.
_RATE = 0.75


def twin_steps(steps: int) -> int:
    return min(1 + steps // _STEPS[0], _STEPS[1])


def twin_of(
    model: LatentDynamicsModel,
    training_set: TrainingSet,
    settings: TrainSettings,
    context: DistributedContext,
    seconds: float,
) -> Twin:
    """Takes a model on the CPU. Unless its kind fits a twin, all ranks train the vector field on at a high rate.

    They stop once so many `seconds` have passed, after one step at least.
    """
    if fit := model.kind.fit_twin:
        return context.on_leader(lambda: fit(model.autoencoder, model.dynamics, training_set))
    assert settings.steps and settings.learning_rate
    twin = LatentDynamicsModel(model.spec, model.backend)
    place(twin, context)
    twin.load_state_dict(model.state_dict())
    twin.autoencoder.requires_grad_(False)
    steps = twin_steps(settings.steps)
    changes = {
        "steps": steps,
        "seed": (settings.seed + 1) % 2**63,
        "learning_rate": _RATE * settings.learning_rate,
        "batch_size": max(settings.batch_size, context.size),
        "warmup": 0.1,
        "final_window": 0,
        "augmentation": 0.0,
    }
    trainer = Trainer(twin, training_set, settings.model_copy(update=changes), context)
    started = time.monotonic()
    with suppress(DivergedError):  # The steps before it have moved the twin enough.
        for step in range(steps):
            trainer.step(step)
            if seconds < math.inf and context.on_leader(lambda: time.monotonic() - started > seconds):
                break
    return model.spec.settings, {name: weight.cpu() for name, weight in twin.dynamics.state_dict().items()}
