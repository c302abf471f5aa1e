"""Chooses simulations whose estimated error is large, and whose solutions are far from the known ones."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from hpc_ldm.model.storage.model_file import ModelFile
from hpc_ldm.model.surrogate import Surrogate
from hpc_ldm.progress import progress
from hpc_ldm.suggesting.candidates import spans_a_decade

_TIMES = 17
_COMPARED = np.s_[2::2]  # Two solutions are compared at these times.
_PARAMETER_WEIGHT = 0.7  # The parameters' own distance counts too, since the model may not have learnt their effect.
_LARGEST_ERROR = 1.0  # An answer cannot be more useless than this.
_ROWS = 256


class Choice(NamedTuple):
    """Parameters (simulation, parameter), the most useful first, and their mean estimated errors."""

    mu: np.ndarray
    errors: np.ndarray


def choose(model: Surrogate, file: ModelFile, mu: np.ndarray, count: int) -> Choice:
    """Each choice has the largest squared error times distance from the trained runs and from the earlier choices.

    The square makes up for estimates that vary less than true errors do. There are fewer than `count` if
    the candidates `mu` have no more that are new.
    """
    assert file.calibration
    rows = np.r_[mu, file.calibration.parameters.numpy()]
    scaled = _in_unit_box(rows)
    paths, errors = _rollouts(model, file, rows, scaled, len(mu))
    places = np.c_[_of_unit_spread(paths, len(mu)), _PARAMETER_WEIGHT * _of_unit_spread(scaled, len(mu))]
    own = places[: len(mu)]
    trained = range(len(mu), len(places), _ROWS)
    distances = np.min([cdist(own, places[first : first + _ROWS]).min(1) for first in trained], 0)
    distances[list(map(file.calibration.was_trained_at, mu))] = 0
    chosen: list[int] = []
    while len(chosen) < count and distances.any():
        chosen.append(int((distances * errors.clip(1e-30, _LARGEST_ERROR) ** 2).argmax()))
        distances = np.minimum(distances, cdist(own, own[chosen[-1:]])[:, 0])
    return Choice(mu[chosen], errors[chosen])


def _rollouts(
    model: Surrogate, file: ModelFile, mu: np.ndarray, scaled: np.ndarray, estimated: int
) -> tuple[np.ndarray, np.ndarray]:
    """Returns each row's latent path over the trained times, and the mean errors of the first `estimated` rows.

    The others are the trained runs. If those start from several states, a row takes that of the nearest.
    """
    assert file.calibration
    spec = file.record.spec
    starts = file.calibration.starts.numpy().reshape(-1, *model.info.latent_shape)
    shares = np.linspace(0, 1, _TIMES)
    t = spec.first_time + shares * (spec.last_time - spec.first_time)
    inputs = np.empty((len(t), len(spec.inputs)))
    for index, one in enumerate(spec.inputs):  # Each input swings through half its range, at a pace of its own.
        inputs[:, index] = (one.low + one.high) / 2 + (one.high - one.low) / 4 * np.sin((5 + 2 * index) * shares)
    paths = []
    errors: list[float] = []
    with progress("Trying parameters", len(mu)) as advance:
        for row, place in zip(mu, scaled, strict=True):
            u0 = model.info.initial_state
            if u0 is None:
                u0 = model.decode(starts[cdist(place[None], scaled[estimated:][: len(starts)]).argmin()])
            query = {"u0": u0, "t": t, "mu": row, "inputs": inputs if spec.inputs else None}
            paths.append(model.latent(**query)[_COMPARED].ravel())
            if len(errors) < estimated:
                errors.append(model.estimate_error(**query)[1:].mean())
            advance(1)
    bound = 2 * np.abs(np.nan_to_num(paths[estimated:], posinf=0, neginf=0)).max()
    return np.nan_to_num(paths).clip(-bound, bound).astype(np.float64), np.array(errors)


def _in_unit_box(mu: np.ndarray) -> np.ndarray:
    even = np.log(mu, out=mu.copy(), where=spans_a_decade(mu))
    widths = np.ptp(even, axis=0)
    return (even - even.min(0)) / np.where(widths > 0, widths, 1)


def _of_unit_spread(rows: np.ndarray, count: int) -> np.ndarray:
    """Scales the rows so that the first `count` lie at a mean squared distance of one from their mean."""
    return rows / (np.sqrt(rows[:count].var(0).sum()) or 1.0)
