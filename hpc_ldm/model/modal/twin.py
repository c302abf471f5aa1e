"""A modal model's twin: the same terms on the same basis, fitted to a part of the data."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from hpc_ldm.data.training_set import TrainingSet
from hpc_ldm.model.base import Autoencoder, LatentDynamics, Twin
from hpc_ldm.model.modal.dynamics import ModalDynamics
from hpc_ldm.model.modal.least_squares import LeastSquares, unknowns
from hpc_ldm.model.modal.reduction import ReducedRun, Reduction, fitted_runs, reduced
from hpc_ldm.model.modal.rollouts import rollouts
from hpc_ldm.model.modal.vector_field import ModalField
from hpc_ldm.model.spec import ModelSpec

_FOLDS = 4
_MOST_UNKNOWNS = 1500  # A larger fit takes seconds, so only one fold is tried.
_KEPT_TIMES = 0.85
_REPEATED = 0.2
_PROBES = 16


def fit_twin(autoencoder: Autoencoder, dynamics: LatentDynamics, data: TrainingSet) -> Twin:
    """Fits each fold, and takes the one whose distance from the model is the median.

    By chance a fold may be unstable, or agree with the model even where both are wrong.
    """
    spec = autoencoder.spec
    projection = autoencoder.projection()
    regression = spec.settings.regression
    assert projection and regression and isinstance(dynamics, ModalDynamics)
    reduction = reduced(data, projection, spec.last_time, fitted_runs(data, spec.last_time))
    twins = []
    for runs in _folds(reduction.runs)[: _FOLDS if unknowns(dynamics) <= _MOST_UNKNOWNS else 1]:
        fewer = regression.model_copy(update={"closure": min(regression.closure, len(runs))})
        settings = spec.settings.model_copy(update={"regression": fewer, "period": _period(spec)})
        field = ModalField(spec.model_copy(update={"settings": settings}), autoencoder.latent_shape)
        LeastSquares(field, replace(reduction, runs=runs)).fit(field)
        twins.append(field)
    twin = twins[0] if len(twins) == 1 else _median(twins, dynamics, reduction)
    return twin.spec.settings, twin.state_dict()


@np.errstate(all="ignore")
def _median(twins: Sequence[ModalField], model: ModalField, reduction: Reduction) -> ModalField:
    probes = list(_probes(model.spec, reduction.runs))
    own = _paths(model, probes, reduction.rank)

    def distance(twin: ModalField) -> float:
        distances = np.linalg.norm(_paths(twin, probes, reduction.rank) - own, axis=1)
        return np.log(np.fmin(distances + 1e-12, 1e6)).mean()

    return sorted(twins, key=distance)[len(twins) // 2]


def _period(spec: ModelSpec) -> float | None:
    """A forcing that the model holds after the trained times repeats its end in the twin, since no data tells which."""
    settings = spec.settings
    is_held = settings.time_input not in ("none", "periodic") and not settings.period
    return _REPEATED * (spec.last_time - spec.first_time) if is_held else settings.period


def _folds(runs: list[ReducedRun]) -> list[list[ReducedRun]]:
    """Each lacks a quarter of the runs, but none at the end of a range. Too few runs lack their last times."""
    mu = np.stack([run.mu for run in runs])
    others = np.setdiff1d(np.arange(len(runs)), np.r_[mu.argmin(0), mu.argmax(0)]).tolist()
    if not others or len(runs) == 1:
        counts = [max(2, math.ceil(_KEPT_TIMES * len(run.t))) for run in runs]
        return [[replace(run, t=run.t[:n], rows=run.rows[:n]) for run, n in zip(runs, counts, strict=True)]]
    left_out = (others[fold::_FOLDS] for fold in range(min(_FOLDS, len(others))))
    return [[run for index, run in enumerate(runs) if index not in part] for part in left_out]


def _probes(spec: ModelSpec, runs: Sequence[ReducedRun]) -> Iterator[ReducedRun]:
    """Yields runs of twice the length, in which one parameter after another is beyond its range, with its sign."""
    for index, run in enumerate(runs[-_PROBES:]):
        mu = run.mu.copy()
        if spec.parameters:
            lap, axis = divmod(index, len(mu))
            parameter = spec.parameters[axis]
            end, step = (parameter.low, -1) if (lap + axis) % 2 else (parameter.high, 1)
            beyond = end + step * (parameter.high - parameter.low)
            mu[axis] = beyond if beyond * end > end**2 / 2 else end / 2
        yield replace(run, t=np.r_[run.t, 2 * run.t[-1] - run.t[-2::-1]], mu=mu)


def _paths(field: ModalField, runs: Sequence[ReducedRun], rank: int) -> np.ndarray:
    """Returns the states (state, size) of all the rollouts."""
    return np.concatenate([paths.flatten(0, 1).numpy() for _, paths in rollouts(field, runs, rank)])
