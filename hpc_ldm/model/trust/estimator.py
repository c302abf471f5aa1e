"""The error estimates of a calibrated model's queries."""

import math
import numbers
import shlex
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from hpc_ldm.errors import HpcLdmError
from hpc_ldm.model.direct_answers import DirectAnswers
from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel
from hpc_ldm.model.pieces import piece_size
from hpc_ldm.model.query import Query
from hpc_ldm.model.readout import Readout
from hpc_ldm.model.storage.model_file import ModelFile
from hpc_ldm.model.trust.error_model import ErrorModel
from hpc_ldm.model.trust.indicators import IndicatorProbe, Indicators, Landmarks
from hpc_ldm.model.trust.novelty import StateWatch
from hpc_ldm.model.trust.scaled_coder import ScaledCoder

MOST_SUGGESTIONS = 1000  # The estimates choose at most so many simulations at a time.
_LEVELS = (1e-3, 0.999)  # No calibration has the data to say more.


def parse_level(level: Any, name: str = "level") -> float:
    if isinstance(level, bool) or not (isinstance(level, numbers.Real) and _LEVELS[0] <= float(level) <= _LEVELS[1]):
        raise HpcLdmError(
            f"{name} is {level!r:.40}, but it must be a share from {_LEVELS[0]} to {_LEVELS[1]}, such as 0.9."
        )
    return float(level)


def why_no_estimates(name: str, file: ModelFile) -> str | None:
    """Says why a model cannot estimate its errors, and how it could."""
    command = f"`hpc-ldm train --from {shlex.quote(name)} --data DATA --out NEW --set train.steps=0`"
    if not file.calibration:
        cause = "has format version 1" if file.record.format_version == 1 else "is of a run that had not ended"
        return f"{name} {cause}, and so has no error estimates. {command} calibrates it, and leaves its answers alone."
    if not file.calibration.record.scale:
        return (
            f"{name} has no error estimates, because it had no sound run or time that gave no gradients. "
            f"Give {command} a dataset with other runs in `val`."
        )
    return None


class ErrorEstimator:
    """Rolls a model and its twin out, and turns what they show into errors."""

    def __init__(self, model: LatentDynamicsModel, file: ModelFile, coder: ScaledCoder, watch: StateWatch) -> None:
        calibration = file.calibration
        assert calibration and calibration.record.scale
        record = calibration.record
        self._models = (model, model.with_dynamics(record.twin, calibration.twin))
        self._direct = [DirectAnswers(one, query) for one in self._models if (query := one.direct_query())]
        self._coder = coder
        self._watch = watch
        landmarks = Landmarks(calibration.landmarks.numpy(), record.landmark_radius, record.latent_spread)
        self._probe = IndicatorProbe(model, coder, landmarks, has_one_start=not len(calibration.starts))
        floor = np.array(record.size_floor)
        self._errors = ErrorModel(calibration.record.scale, floor, bool(model.kind.fit_twin))

    @np.errstate(all="ignore")
    def of_plain_query(self, u0: np.ndarray, t: np.ndarray, mu: np.ndarray, level: float) -> np.ndarray | None:
        """Takes the arrays of one rollout. Returns None to decline."""
        tolerance = self._models[0].spec.tolerance
        paths = [
            z.reshape(1, len(t), -1) for one in self._direct if (z := one.latent(u0, t, mu, tolerance)) is not None
        ]
        if len(paths) < len(self._models):
            return None
        found = self._probe.measure(paths[0], paths[1], t[None], mu[None], None, self._watch.examine(u0, t, mu))
        return self._relative(found, level, u0[None])[0]

    @np.errstate(all="ignore")
    @torch.no_grad()
    def of_query(self, query: Query, sensors: Readout | None, level: float) -> np.ndarray:
        """Returns (batch, time), or for `sensors` (batch, time, point, field)."""
        shape = sensors.shape if sensors else ()
        errors = np.empty((*query.t.shape, *shape))
        for rows, part in self._parts(query, math.prod(shape)):
            paths = [one.latent_path(part.u0, part.t, part.conditions, one.spec.tolerance) for one in self._models]
            z, twin = (path.flatten(2).numpy(force=True) for path in paths)
            u0 = part.u0.numpy(force=True)
            mu, inputs = part.plain_conditions(with_mu=True, with_inputs=True)
            assert mu is not None
            t = part.t.numpy(force=True)
            found = self._probe.measure(z, twin, t, mu, inputs, self._watch.examine(u0, t, mu))
            if sensors:
                own, other = (self._read(sensors, path, part) for path in paths)
                errors[rows] = self._at_points(found, own, other, level)
            else:
                errors[rows] = self._relative(found, level, u0)
        return errors

    def _parts(self, query: Query, size: int) -> Iterator[tuple[slice, Query]]:
        count = piece_size(4 * query.t.shape[1] * (size + math.prod(self._models[0].latent_shape)))
        for first in range(0, len(query.t), count):
            rows = slice(first, first + count)
            u0 = query.u0 if len(query.u0) == 1 else query.u0[rows]
            yield rows, replace(query, u0=u0, t=query.t[rows], conditions=query.conditions.rows(rows))

    def _relative(self, found: Indicators, level: float, u0: np.ndarray) -> np.ndarray:
        """A start of zero has no relative error, and takes that of the next time."""
        errors = self._errors.factor(level) * self._probe.joined(self._errors.guess(found))
        errors[:, :1] = np.maximum(errors[:, :1], self._probe.joined(self._errors.lost(found)))
        errors /= found.norm
        is_zero = ~u0.reshape(len(u0), -1).any(1)
        if is_zero.any():
            errors[:, 0] = np.where(is_zero, errors[:, 1] if errors.shape[1] > 1 else 0.0, errors[:, 0])
        return np.fmin(errors, np.inf)  # This makes NaN infinite.

    def _read(self, sensors: Readout, path: torch.Tensor, part: Query) -> np.ndarray:
        """Returns scaled values (rollout, time, point, field)."""
        u = torch.cat(list(sensors.pieces(iter([path]), part.u0))).numpy(force=True)
        return self._coder.scaled(u).reshape(*part.t.shape, *sensors.shape)

    def _at_points(self, found: Indicators, own: np.ndarray, twin: np.ndarray, level: float) -> np.ndarray:
        shape = self._errors.point_shape(found, own - self._coder.zero_levels, twin - own)
        errors = (self._errors.point_factors(level) * self._errors.guess(found))[:, :, None] * shape
        errors[:, :1] = np.maximum(errors[:, :1], self._errors.lost(found)[:, :, None])
        return np.fmin(errors * self._coder.radius, np.inf)
