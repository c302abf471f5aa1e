"""The learning rate, as a function of the step."""

from hpc_ldm.config.schema import TrainSettings

_USUAL_RATE, _SHORT_RUN = 5e-3, 2000


def peak_rate(settings: TrainSettings) -> float:
    """A long run ends at its gradients' noise, which grows with the rate."""
    assert settings.steps is not None
    return settings.learning_rate or _USUAL_RATE * min(1.0, _SHORT_RUN / settings.steps) ** 0.5


def learning_rate(settings: TrainSettings, step: int) -> float:
    assert settings.steps is not None
    warmup = settings.warmup * settings.steps
    return peak_rate(settings) * min((step + 1) / (warmup + 1), (settings.steps - step) / (settings.steps - warmup))
