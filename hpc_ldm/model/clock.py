"""What a vector field knows of time, and how fast its clock runs. All times here are latent ones."""

import math

import torch
from torch import Tensor

from hpc_ldm.kernels.cpu_queries import ClockTable
from hpc_ldm.model.spec import ModelSpec

_LOG_PACE_SCALE = 3.0


def sinusoidal_encoding(values: Tensor, size: int, base: float) -> Tensor:
    """Adds a last axis of `size`: sines, then cosines, at the frequencies 1, 1 / base, 1 / base^2, ..."""
    exponents = torch.arange(size // 2, dtype=values.dtype, device=values.device)
    angles = values[..., None] * base**-exponents
    return torch.cat([angles.sin(), angles.cos()], -1)


class Clock:
    """The time inputs of `model.time_input`, and the pace of `model.fast_start`.

    With a fast start of length e, the vector field is multiplied by the pace 1 + 1 / sqrt(s^2 + e^2). So it works
    in the logarithm of time at first and in time itself later, and it is given the pace to tell the two apart.
    """

    def __init__(self, spec: ModelSpec) -> None:
        settings = spec.settings
        assert settings.time_scale is not None and settings.time_input is not None
        self._settings = settings
        self.trained_span = (spec.last_time - spec.first_time) / settings.time_scale
        self._start = (settings.fast_start or 0.0) / settings.time_scale
        self._frequency = 2 * math.pi * settings.time_scale / (settings.period or math.inf)
        encoded = {"none": 0, "periodic": 2}.get(settings.time_input, settings.encoding_size)
        self.input_count = encoded + (2 if self._start else 0)

    def inputs(self, s: Tensor) -> list[Tensor]:
        """Returns tensors (*s.shape, input), which have `input_count` inputs together."""
        settings = self._settings
        inputs = []
        if settings.time_input == "periodic":
            inputs.append(sinusoidal_encoding(s * self._frequency, 2, settings.encoding_base))
        elif settings.time_input != "none":
            shown = s.clamp_max(self.trained_span) if settings.time_input == "transient" else s
            inputs.append(sinusoidal_encoding(shown, settings.encoding_size, settings.encoding_base))
        if self._start:
            pace = self.pace(s)
            inputs.append(torch.stack([2 / pace - 1, (pace * self._start**0.5).log() / _LOG_PACE_SCALE], -1))
        return inputs

    def table(self) -> ClockTable:
        """Describes this clock to the kernel that computes a query's modulation."""
        settings = self._settings
        count = 0 if settings.time_input == "none" else settings.encoding_size // 2
        encoded = tuple(settings.encoding_base**-exponent for exponent in range(count))
        frequencies = (self._frequency,) if settings.time_input == "periodic" else encoded
        return ClockTable(
            frequencies, self.trained_span if settings.time_input == "transient" else math.inf, self._start
        )

    def pace(self, s: Tensor) -> Tensor:
        return 1 + (s.square() + self._start**2).rsqrt() if self._start else torch.ones_like(s)

    def elapsed(self, s: Tensor, ds: Tensor) -> Tensor:
        """Integrates the pace over the steps that begin at `s` and have the lengths `ds`."""
        return ds + ((s + ds) / self._start).asinh() - (s / self._start).asinh() if self._start else ds
