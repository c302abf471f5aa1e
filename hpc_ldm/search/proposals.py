"""Which point to try next: the listed ones, then Optuna's. None is tried twice."""

import warnings
from collections.abc import Iterable
from typing import Any

import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.trial import TrialState, create_trial

from hpc_ldm.search.sweep import Choice, Point, Range, Sweep
from hpc_ldm.search.trial_store import Trial

_RANDOM_TRIALS = 6
_GUIDED_ATTEMPTS = 10
_RANDOM_ATTEMPTS = 50


def propose(sweep: Sweep, trials: list[Trial]) -> Point:
    """Chooses the next point from the trials so far alone, so that resuming needs no sampler's state."""
    tried = {sweep.identity(trial.point) for trial in trials}

    def first_new(points: Iterable[Point]) -> Point | None:
        return next((point for point in points if sweep.identity(point) not in tried), None)

    if (listed := first_new(sweep.points)) is not None:
        return listed
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    seed = (sweep.search.seed * 10_007 + len(trials)) % 2**32
    with warnings.catch_warnings(action="ignore", category=optuna.exceptions.ExperimentalWarning):
        # The constant liar counts a running trial as a poor one, and so each repeat that was asked for before.
        sampler = optuna.samplers.TPESampler(seed=seed, n_startup_trials=_RANDOM_TRIALS, constant_liar=True)
    study = optuna.create_study(sampler=sampler)
    space = sweep.space
    distributions = {name: _distribution(dimension) for name, dimension in space.items()}
    for trial in trials:
        if trial.point not in sweep.points:
            drawn = {name: _drawn(space[name], value) for name, value in trial.point.items()}
            study.add_trial(create_trial(params=drawn, distributions=distributions, **_outcome(trial)))

    def ask(study: optuna.Study) -> Point:
        drawn = study.ask(distributions).params
        return {key: one.choices[drawn[key]] if isinstance(one, Choice) else drawn[key] for key, one in space.items()}

    at_random = optuna.create_study(sampler=optuna.samplers.RandomSampler(seed))
    studies = [study] * _GUIDED_ATTEMPTS + [at_random] * _RANDOM_ATTEMPTS
    point = first_new(map(ask, studies)) or first_new(sweep.grid())
    assert point is not None
    return point


def _distribution(dimension: Range | Choice) -> BaseDistribution:
    if isinstance(dimension, Choice):  # A choice goes by its index, since Optuna takes no lists.
        return CategoricalDistribution(range(len(dimension.choices)))
    low, *_, high = dimension.extremes
    return (IntDistribution if isinstance(low, int) else FloatDistribution)(low, high, log=dimension.log)


def _drawn(dimension: Range | Choice, value: Any) -> Any:
    return dimension.choices.index(value) if isinstance(dimension, Choice) else value


def _outcome(trial: Trial) -> dict[str, Any]:
    """Optuna ranks a pruned trial below the finished ones, by how far it came."""
    if not trial.is_over:
        return {"state": TrialState.RUNNING}
    if trial.status == "finished":
        return {"value": trial.error}
    reached = {round(1000 * share): error for share, error in trial.history if trial.status == "stopped"}
    return {"state": TrialState.PRUNED, "intermediate_values": reached}
