"""How often the true error stays below the estimate, and by how much."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from benchmarks.trust.subjects import Probe, Subject
from hpc_ldm import HpcLdmError, Surrogate
from hpc_ldm.evaluation.indicators import relative_error

AIMS = {"inside": 0.85, "later": 0.8, "wider": 0.8}
LARGEST_RATIO = 4.0
_SENSORS = 32


class Coverage(NamedTuple):
    """The share of errors that are at most their estimates, and the median of the estimates over the errors."""

    share: float
    ratio: float

    @staticmethod
    def of(errors: np.ndarray, estimates: np.ndarray) -> "Coverage":
        """An error of zero, as on a fixed boundary, has no ratio."""
        has_ratio = (errors > 0) & np.isfinite(errors)
        return Coverage(float(np.mean(errors <= estimates)), float(np.median(estimates[has_ratio] / errors[has_ratio])))


class _Pairs(NamedTuple):
    """Errors and estimates (snapshot, ...), and whether each snapshot lies beyond the trained times."""

    errors: np.ndarray
    estimates: np.ndarray
    is_later: np.ndarray


def snapshot_coverage(subject: Subject) -> dict[str, Coverage]:
    """Has those keys of AIMS that the subject has runs for. `wider` is over all times, the later ones too."""
    tests = _joined(_of_snapshots(subject.model, one) for one in subject.tests)
    found = {"inside": _covered(tests, ~tests.is_later)}
    if tests.is_later.any():
        found["later"] = _covered(tests, tests.is_later)
    if subject.wider:
        found["wider"] = _covered(_joined(_of_snapshots(subject.model, one) for one in subject.wider), np.s_[:])
    return found


def sensor_coverage(subject: Subject) -> dict[str, Coverage]:
    """Covers single values inside the trained ranges: at random nodes, and at each snapshot's predicted peak."""
    pairs = _joined(_of_sensors(subject.model, one) for one in subject.tests)
    inside = np.flatnonzero(~pairs.is_later)
    return {"sensors": _covered(pairs, np.s_[inside, 1:]), "peaks": _covered(pairs, np.s_[inside, 0])}


def _of_snapshots(model: Surrogate, one: Probe) -> _Pairs:
    run = one.run
    query = (one.start, run.t, run.mu)
    try:
        errors = relative_error(run.u, model.predict(*query, inputs=run.inputs))
    except HpcLdmError:  # A rollout that diverges counts as infinitely wrong throughout.
        errors = np.ma.masked_array(np.full(len(run.t), np.inf), False)
    has_error = ~np.ma.getmaskarray(errors)
    estimates = model.estimate_error(*query, inputs=run.inputs)
    return _Pairs(errors.data[has_error], estimates[has_error], _is_later(model, run.t)[has_error])


def _of_sensors(model: Surrogate, one: Probe) -> _Pairs:
    """The first column is the peak's. The initial state, which the user has, is left out."""
    run = one.run
    count = np.count_nonzero(~_is_later(model, run.t))
    query = (one.start, run.t[:count], run.mu)
    inputs = None if run.inputs is None else run.inputs[:count]
    u = model.predict(*query, inputs=inputs).reshape(count, -1, run.u.shape[-1])
    drawn = np.random.default_rng(0).integers(u.shape[1], size=(1, _SENSORS)).repeat(count, 0)
    wanted = np.c_[np.abs(u[..., 0]).argmax(1), drawn]
    nodes, places = np.unique(wanted, return_inverse=True)
    points = model.info.coords.reshape(u.shape[1], -1)[nodes]
    estimates = model.estimate_error(*query, inputs=inputs, at=points)
    times = np.arange(1, count)[:, None]
    errors = np.abs(u - run.u[:count].reshape(u.shape))
    return _Pairs(errors[times, wanted[1:]], estimates[times, places[1:]], np.zeros(count - 1, bool))


def _is_later(model: Surrogate, t: np.ndarray) -> np.ndarray:
    return t > model.info.times[1] * (1 + 1e-9)


def _joined(pairs: Iterable[_Pairs]) -> _Pairs:
    return _Pairs(*map(np.concatenate, zip(*pairs, strict=True)))


def _covered(pairs: _Pairs, chosen: np.ndarray | slice | tuple[np.ndarray, slice | int]) -> Coverage:
    return Coverage.of(pairs.errors[chosen], pairs.estimates[chosen])
