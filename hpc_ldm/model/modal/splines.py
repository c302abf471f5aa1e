"""The functions of time that make a modal model's forcing."""

import torch
from torch import Tensor

from hpc_ldm.model.integration import StepGrid
from hpc_ldm.model.spec import ModelSpec

# Row n has the coefficients of x^n in the four uniform cubic B-splines that overlap.
_CUBIC = [[1 / 6, 4 / 6, 1 / 6, 0], [-1 / 2, 0, 1 / 2, 0], [1 / 2, -1, 1 / 2, 0], [-1 / 6, 1 / 2, -1 / 2, 1 / 6]]


class Splines:
    """Cubic B-splines in the latent time, as `model.time_input` asks. Without one there is only a constant.

    A periodic forcing wraps around. Any other has pieces of equally many steps over the trained times. It then stays
    as it was at their end, or repeats their last period if the settings have one.
    """

    def __init__(self, spec: ModelSpec, grid: StepGrid | None) -> None:
        settings = spec.settings
        assert settings.regression and settings.time_scale and grid
        self._grid = grid
        self._wraps = settings.time_input == "periodic"
        self._period = (settings.period or 0.0) / settings.time_scale
        self._last = (spec.last_time - spec.first_time) / settings.time_scale
        self._end = self._last
        self._intervals = settings.regression.intervals
        self._lead = 1e-3 * spec.largest_step / settings.time_scale  # The first time is no kink for a derivative.
        self._steps = float(grid.number_at(torch.tensor(self._last, dtype=torch.float64)))
        self.is_steady = settings.time_input == "none"
        self.count = 1 if self.is_steady else self._intervals if self._wraps else self._intervals + 3

    def stop_at(self, share: float) -> None:
        """Makes a forcing that does not wrap end at this share of the trained times, to see how it would go on."""
        self._end = share * self._last

    def at(self, s: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the numbers and the values (*s.shape, 4) of the splines that are not zero."""
        if self._wraps:
            place = (s / self._period).remainder(1.0) * self._intervals
        else:
            if 0 < self._period <= self._end:
                s = torch.where(s > self._end, self._end - (self._end - s).remainder(self._period), s)
            place = self._grid.number_at(s.clamp(-self._lead, self._end)) * (self._intervals / self._steps)
        piece = place.detach().floor().clamp(0, self._intervals - 1)
        x = place - piece
        values = torch.stack([torch.ones_like(x), x, x * x, x * x * x], -1) @ s.new_tensor(_CUBIC)
        return (piece.long()[..., None] + torch.arange(4, device=s.device)) % self.count, values

    def table(self, s: Tensor) -> Tensor:
        """Returns every spline's value (time, spline) at the times (time,)."""
        if self.is_steady:
            return s.new_ones(len(s), 1)
        return s.new_zeros(len(s), self.count).scatter_add(1, *self.at(s))
