"""Each field's sign and integral over a rollout, in the data, in the predictions and before the model's constraints."""

from dataclasses import replace
from typing import Any

import numpy as np

from hpc_ldm.data.quadrature import integral_drift
from hpc_ldm.data.subsets import evenly_spaced
from hpc_ldm.data.trajectory import Excerpt
from hpc_ldm.evaluation.indicators import finite
from hpc_ldm.evaluation.numpy_model import NumpyModel


def drift(numpy_model: NumpyModel, rules: np.ndarray, whole: Excerpt) -> dict[str, Any]:
    """Maps each field to its constraints and, for each source, to its lowest value and its integral's largest drift.

    A drift is a share of the largest integral of the field's size. A field that is not conserved takes that of the
    quadrature `rules` under which the data drifts least.
    """
    model = numpy_model.model
    chosen = evenly_spaced(len(whole.t))
    one = replace(whole, t=whole.t[chosen], u=whole.u[chosen])
    sources = {
        "data": one.u,
        "surrogate": numpy_model.predict(one),
        "decoder": numpy_model.decode(numpy_model.latent_path(one)),
    }
    best = rules[integral_drift(one.u, one.u[0], rules).max(0).argmin(0)]
    constraints = model.constraints
    study: dict[str, dict[str, Any]] = {}
    for index, field in enumerate(model.spec.fields):
        is_conserved = bool(constraints.is_conserved[index])
        rule = constraints.weights[:, index].numpy(force=True) if is_conserved else best[index]
        size = (np.abs(one.u[..., index]).reshape(len(one.t), -1) @ rule).max() or 1.0
        study[field.name] = {"nonnegative": bool(constraints.is_nonnegative[index]), "conserved": is_conserved}
        for name, u in sources.items():
            study[field.name][name] = {
                "lowest": finite(u[..., index].min()),
                "drift": finite(integral_drift(u[..., [index]], one.u[0][..., [index]], rule[None]).max() / size),
            }
    return study
