"""A model's specification, from which it is built again when its file is read."""

from collections.abc import Iterator

import numpy as np

from hpc_ldm.config.schema import ModelSettings, ParameterScale
from hpc_ldm.data.augmentation import Periods
from hpc_ldm.data.manifest import Precision
from hpc_ldm.data.time_steps import StepKnots
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.records import Record

_ROUNDING = 1e-6


class FieldRange(Record):
    """A field's name, its range in the training set, and its scaling."""

    name: str
    low: float
    high: float
    centre: float  # The autoencoder sees (u - centre) / radius.
    radius: float

    @property
    def zero_level(self) -> float:
        """A field's size is measured from zero, or from the nearer end of a range without it."""
        return min(max(0.0, self.low), self.high)


class InputRange(Record):
    """An input's name, and its range in the training set."""

    name: str
    low: float
    high: float
    first_range: tuple[float, float] | None = None  # A model that went on from another was first trained on this one.

    @property
    def scaled(self) -> tuple[float, float]:
        """The range that the model maps to [-1, 1]."""
        return self.first_range or (self.low, self.high)


class ParameterRange(InputRange):
    """A parameter has the same, and its transform."""

    scale: ParameterScale

    def check(self, values: np.ndarray) -> None:
        lowest = values.min(initial=np.inf)
        if (self.scale in ("sqrt", "rate") and lowest < 0) or (self.scale == "log" and lowest <= 0):
            raise HpcLdmError(
                f"{self.name} = {lowest:g} does not suit the scale {self.scale!r} of model.parameter_scales. "
                "Give a positive value, or train with the scale 'linear'."
            )


class ModelSpec(Record):
    """Everything about a model but its weights. The ranges are the training set's, and the settings have no gaps."""

    settings: ModelSettings
    space: tuple[int, ...]
    fields: tuple[FieldRange, ...]
    parameters: tuple[ParameterRange, ...]
    inputs: tuple[InputRange, ...] = ()
    first_time: float
    last_time: float
    largest_step: float
    step_knots: StepKnots | None = None  # Without them, as in format version 1, a query's own times lay out its steps.
    grid: tuple[int, ...] | None = None  # The snapshots are interpolated to this grid, if to any.
    periods: Periods = None  # Without them, as in format version 1, augmented copies and a source's bump do not wrap.
    precision: Precision = "float32"  # Physical snapshots have this type.
    tolerance: float = 0.0  # A query may add this relative error by default. A run sets it as it ends.
    # An error of a latent step may show so many times as large in the snapshots. Infinity rules long steps out.
    amplification: float = 4.0

    def outside_training(
        self, t: np.ndarray, mu: np.ndarray, inputs: np.ndarray | None = None
    ) -> Iterator[tuple[str, float, float, float]]:
        """Yields the name, the furthest value and the trained range of each that leaves it.

        mu is (batch, parameter), and the inputs are (row, input).
        """
        ranges = [*((p.name, p.low, p.high) for p in self.parameters), ("t", self.first_time, self.last_time)]
        lowest = [*mu.min(0, initial=np.inf).tolist(), t.min(initial=np.inf)]
        highest = [*mu.max(0, initial=-np.inf).tolist(), t.max(initial=-np.inf)]
        if inputs is not None:
            ranges += [(one.name, one.low, one.high) for one in self.inputs]
            lowest += inputs.min(0, initial=np.inf).tolist()
            highest += inputs.max(0, initial=-np.inf).tolist()
        for (name, low, high), least, most in zip(ranges, lowest, highest, strict=True):
            slack = _ROUNDING * (high - low or abs(high))
            for value in sorted({min(least, high), max(most, low)}):
                if not low - slack <= value <= high + slack:
                    yield name, value, low, high
