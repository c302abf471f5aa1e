"""The learning rate, as a function of the step."""

from hpc_ldm.config.schema import TrainSettings


def learning_rate(settings: TrainSettings, step: int) -> float:
    """The rate rises linearly to its peak over the warm-up, and then falls linearly to zero."""
    assert settings.steps is not None and settings.learning_rate is not None
    warmup = settings.warmup * settings.steps
    share = min((step + 1) / (warmup + 1), (settings.steps - step) / (settings.steps - warmup))
    return settings.learning_rate * share
