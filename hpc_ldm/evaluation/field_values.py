"""The error of each field's largest and mean value, which is what a design is often judged by."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from hpc_ldm.evaluation.error_tables import Rollout
from hpc_ldm.evaluation.indicators import Mean, add_by_interval, nested_means


def field_values(u: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
    """Takes snapshots (time, *space, field) to their largest and mean values over space, each (time, field)."""
    values = u.reshape(len(u), -1, u.shape[-1])
    return {"largest": values.max(1).astype(np.float64), "mean": np.einsum("n,tnf->tf", weights, values)}


class FieldValueErrors:
    """Gathers those values' mean absolute errors, in the field's unit and as shares of its range in the run."""

    def __init__(self, fields: Sequence[str], weights: np.ndarray) -> None:
        self._fields = fields
        self._weights = weights
        self._means: dict[tuple[str, ...], Mean] = defaultdict(Mean)

    def add(self, rollout: Rollout) -> None:
        u = rollout.truth.u
        true = field_values(u, self._weights)
        predicted = field_values(rollout.prediction, self._weights)
        for index, field in enumerate(self._fields):
            extent = true["largest"][:, index].max() - u[..., index].min()
            for value in true:
                errors = np.abs(predicted[value][:, index] - true[value][:, index])
                scaled = {"absolute": errors} | ({"share": errors / extent} if extent else {})
                for row in rollout.rows:
                    for unit, values in scaled.items():
                        add_by_interval(self._means, (row, field, value, unit), np.ma.array(values), rollout.spans)

    def results(self) -> dict[str, Any]:
        return nested_means(self._means)
