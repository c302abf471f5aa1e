"""The settings that only the modal model reads: what they must satisfy, and where the search starts."""

import numpy as np

from hpc_ldm.config.schema import ModelSettings, Regression
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.kernels.shapes import Shape
from hpc_ldm.model.data_statistics import DataStatistics
from hpc_ldm.model.modal.conversion import THETAS
from hpc_ldm.model.spec import ModelSpec

_FIRST_MODES = 16


def check_settings(given: ModelSettings, sides: Shape) -> None:
    if given.modes == 0:
        raise HpcLdmError("model.modes = 0 would leave a modal model no state. Give at least 1, or leave it out.")
    if given.second_order and given.regression and given.regression.input_slopes:
        raise HpcLdmError("model.regression has input_slopes, which are not for model.second_order. Leave them out.")
    if given.second_order and given.regression and given.regression.rule in THETAS:
        raise HpcLdmError(f"The rule {given.regression.rule!r} is not for model.second_order. Take 'polynomial'.")


def complete_spec(spec: ModelSpec, statistics: DataStatistics) -> ModelSpec:
    """Fills the gaps with a plain linear model. Training searches for a better one first."""
    given = spec.settings
    gaps = {
        "modes": given.modes or int(np.clip(statistics.rank(1e-4), 1, _FIRST_MODES)),
        "degree": given.degree or 1,
        "neurons": given.neurons or 0,
        "regression": given.regression or Regression(),
    }
    settings = given.model_copy(update=gaps)
    check_settings(settings, spec.space)
    return spec.model_copy(update={"settings": settings, "periods": statistics.found_periods})
