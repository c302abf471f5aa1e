"""Which point to try next: the listed ones, then Optuna's."""

from typing import Any

import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution

from hpc_ldm.search.sweep import Choice, Point, Range, Sweep
from hpc_ldm.search.trial_store import Trial

_RANDOM_TRIALS = 6


def propose(sweep: Sweep, trials: list[Trial]) -> Point:
    """Chooses the next point from the trials so far alone, so that resuming needs no sampler's state."""
    number = len(trials)
    if number < len(sweep.points):
        return sweep.points[number]
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    sampler = optuna.samplers.TPESampler(
        seed=(sweep.search.seed * 10_007 + number) % 2**32, n_startup_trials=_RANDOM_TRIALS
    )
    study = optuna.create_study(sampler=sampler)
    space = sweep.space
    distributions = {name: _distribution(dimension) for name, dimension in space.items()}
    for trial in trials[len(sweep.points) :]:
        if trial.is_over:
            drawn = {name: _drawn(space[name], value) for name, value in trial.point.items()}
            study.add_trial(optuna.trial.create_trial(params=drawn, distributions=distributions, **_outcome(trial)))
    drawn = study.ask(distributions).params
    return {name: one.choices[drawn[name]] if isinstance(one, Choice) else drawn[name] for name, one in space.items()}


def _distribution(dimension: Range | Choice) -> BaseDistribution:
    if isinstance(dimension, Choice):  # A choice goes by its index, since Optuna takes no lists.
        return CategoricalDistribution(range(len(dimension.choices)))
    low, *_, high = dimension.extremes
    return (IntDistribution if isinstance(low, int) else FloatDistribution)(low, high, log=dimension.log)


def _drawn(dimension: Range | Choice, value: Any) -> Any:
    return dimension.choices.index(value) if isinstance(dimension, Choice) else value


def _outcome(trial: Trial) -> dict[str, Any]:
    """Optuna ranks a pruned trial below the finished ones, by how far it came."""
    if trial.status == "finished":
        return {"value": trial.error}
    reached = {round(1000 * share): error for share, error in trial.history if trial.status == "stopped"}
    return {"state": optuna.trial.TrialState.PRUNED, "intermediate_values": reached}
