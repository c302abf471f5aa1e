"""The learning rate, as a function of the step."""

from hpc_ldm.config.schema import TrainSettings

_LEAST_SHARE = 0.1


def learning_rate(settings: TrainSettings, step: int, earlier_steps: int = 0) -> float:
    """The rate rises linearly to its peak over the warm-up, and then falls linearly to zero.

    Weights that have had `earlier_steps` start where one run of all the steps would be. The full rate would undo them.
    """
    assert settings.steps is not None and settings.learning_rate is not None
    warmup = settings.warmup * settings.steps
    share = min((step + 1) / (warmup + 1), (settings.steps - step) / (settings.steps - warmup))
    return settings.learning_rate * share * max(_LEAST_SHARE, settings.steps / (settings.steps + earlier_steps))
