"""Everything about a model but its weights."""

import numpy as np

from hpc_ldm.config.schema import ModelSettings, ParameterScale
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.files import Record


class FieldRange(Record):
    name: str
    low: float
    high: float
    centre: float  # the network sees (u - centre) / radius
    radius: float


class ParameterRange(Record):
    name: str
    low: float
    high: float
    scale: ParameterScale

    def check(self, values: np.ndarray) -> None:
        lowest = values.min(initial=np.inf)
        if (self.scale in ("sqrt", "rate") and lowest < 0) or (self.scale == "log" and lowest <= 0):
            raise HpcLdmError(
                f"{self.name} = {lowest:g} does not suit the scale {self.scale!r} of model.parameter_scales. "
                "Give a positive value, or train with the scale 'linear'."
            )


class Description(Record):
    """The ranges are those of the training part of the data, and the settings have no gaps left."""

    settings: ModelSettings
    space: tuple[int, ...]
    fields: tuple[FieldRange, ...]
    parameters: tuple[ParameterRange, ...]
    first_time: float
    last_time: float
    largest_step: float
