"""Whether each field's integral is conserved in all of the training set."""

from dataclasses import dataclass

import numpy as np

from hpc_ldm.data.quadrature import integral_drift
from hpc_ldm.data.training_set import TrainingSet

# An integral may drift by this share of how far its field moves, and by this share of the field's size.
_SOLVER_ERROR = 2e-5
_ROUNDING = {"float32": 1e-7, "float64": 1e-14}


@dataclass(frozen=True)
class Integrals:
    """The rule (node, field) under which each field drifts least, and whether it is conserved under that."""

    weights: np.ndarray
    conserved: list[bool]


def find_integrals(training_set: TrainingSet, rules: np.ndarray) -> Integrals:
    """Reads one run after another, until no field can be conserved any more."""
    fields = training_set.u.shape[-1]
    excess = np.zeros((len(rules), fields))  # This is the largest drift so far, over what was allowed.
    moves = np.zeros(fields, bool)
    for start, length in zip(training_set.starts, training_set.lengths, strict=True):
        first = training_set.u[np.array([start])][0].astype(np.float64)
        drift = np.zeros_like(excess)
        motion = np.zeros(fields)
        for u in training_set.in_pieces(start + np.arange(length)):
            drift = np.maximum(drift, integral_drift(u, first, rules).max(0))
            motion = np.maximum(motion, (rules[0] @ np.abs(u - first).reshape(len(u), -1, fields)).max(0))
        size = rules[0] @ np.abs(first).reshape(-1, fields)
        allowed = _SOLVER_ERROR * motion + _ROUNDING[training_set.u.dtype.name] * size
        excess = np.maximum(excess, drift / allowed.clip(1e-300))
        moves |= motion > 100 * allowed
        if (excess > 1).all():
            break
    return Integrals(rules[excess.argmin(0)].T, ((excess.min(0) <= 1) & moves).tolist())
