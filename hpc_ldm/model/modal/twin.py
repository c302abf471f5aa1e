"""A modal model's twin: the same terms on the same basis, fitted to a part of the data."""

import math
from dataclasses import replace

from torch import Tensor

from hpc_ldm.config.schema import ModelSettings
from hpc_ldm.data.training_set import TrainingSet
from hpc_ldm.model.base import Autoencoder
from hpc_ldm.model.modal.least_squares import LeastSquares
from hpc_ldm.model.modal.reduction import fitted_runs, reduced
from hpc_ldm.model.modal.vector_field import ModalField

_KEPT_TIMES = 0.85


def fit_twin(autoencoder: Autoencoder, data: TrainingSet) -> tuple[ModelSettings, dict[str, Tensor]]:
    """Takes the runs at the ends of the ranges and half the others. Of too few runs, it leaves out the last times."""
    spec = autoencoder.spec
    projection = autoencoder.projection()
    regression = spec.settings.regression
    assert projection and regression
    runs = fitted_runs(data, spec.last_time)
    ends = {*data.mu.argmin(0).tolist(), *data.mu.argmax(0).tolist()}
    others = [run for run in runs if run not in ends]
    left_out = set(others[::2] if ends else others[1::2])
    reduction = reduced(data, projection, spec.last_time, [run for run in runs if run not in left_out])
    if not left_out:
        counts = [max(2, math.ceil(_KEPT_TIMES * len(run.t))) for run in reduction.runs]
        shorter = [replace(run, t=run.t[:n], rows=run.rows[:n]) for run, n in zip(reduction.runs, counts, strict=True)]
        reduction = replace(reduction, runs=shorter)
    regression = regression.model_copy(update={"closure": min(regression.closure, len(reduction.runs))})
    settings = spec.settings.model_copy(update={"regression": regression})
    field = ModalField(spec.model_copy(update={"settings": settings}), autoencoder.latent_shape)
    LeastSquares(field, reduction).fit(field)
    return settings, field.state_dict()
