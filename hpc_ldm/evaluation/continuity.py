"""Time-continuity: the largest error against the integration step."""

from dataclasses import replace
from typing import Any

import numpy as np

from hpc_ldm.config.schema import TrainSettings
from hpc_ldm.data.time_steps import steps_between
from hpc_ldm.data.trajectory import Excerpt
from hpc_ldm.evaluation.indicators import largest, relative_error
from hpc_ldm.evaluation.numpy_model import NumpyModel

_SUBSTEPS = (30, 10, 5, 2)
_SKIPS = (1, 2, 5, 10, 20, 50, 100)
_MOST_STEPS = 300_000


def time_continuity(
    numpy_model: NumpyModel, one: Excerpt, training: TrainSettings, trained_snapshots: int
) -> dict[str, Any]:
    """Steps divide the data's, or are multiples of it. Each grid is scored at the data's times that it contains."""
    stride = training.stride
    intervals = len(one.t) - 1
    data_step = float(np.median(np.diff(one.t)))
    longest = max(data_step, numpy_model.model.spec.largest_step)  # A longer gap is divided first.
    steps = steps_between(one.t[None], longest).sum()
    grids = [(1, substeps) for substeps in _SUBSTEPS if substeps * steps <= _MOST_STEPS]
    skips = [1] if one.signal else sorted({*_SKIPS, stride})  # No step may pass a row of the inputs.
    grids += [(skip, 1) for skip in skips if skip == 1 or 2 * skip <= intervals]
    rows = []
    finest = None
    for skip, substeps in grids:
        u = one.u[::skip]
        numbers = np.arange(0, len(one.t), skip)
        t = one.t[::skip]
        counts = substeps * steps_between(t[None], skip * longest).astype(np.int64)
        predicted = numpy_model.predict(replace(one, t=t, u=u), counts)
        finest = predicted if finest is None else finest
        errors = relative_error(u, predicted)
        rows.append(
            {
                "step": data_step * skip / substeps,
                "largest": largest(errors),
                "largest_at_training_times": largest(errors[(numbers % stride == 0) & (numbers < trained_snapshots)]),
                "integrator": largest(relative_error(u, u + (predicted - finest[::skip]))),
            }
        )
    order = numpy_model.model.dynamics.tableau.order
    training_step = min(data_step * stride / (training.substeps or 1), data_step if one.signal else np.inf)
    return {"mu": one.mu.tolist(), "order": order, "training_step": training_step, "steps": rows}
