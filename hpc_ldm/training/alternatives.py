"""The questions that pilot runs answer, the weightiest first. An alternative changes only settings that are open."""

from collections.abc import Callable
from functools import partial

from hpc_ldm.model.alternative import Alternative, Proposal
from hpc_ldm.model.facts.courses import are_few
from hpc_ldm.training.facts import time_inputs
from hpc_ldm.training.model_builder import ModelBuilder

# A short pilot learns a clock sooner than an equation, so the statistics' word counts for much against it.
_AGAINST_A_CLOCK = 2.5
_FOR_A_CLOCK = 1.2
_FOR_A_LONE_CLOCK = 1 / 3  # The clock of a lone run can stand in for any equation, so it must be clearly better.


def questions(builder: ModelBuilder) -> list[Callable[[ModelBuilder], Alternative | None]]:
    """Each question takes the builder that the earlier ones have led to."""
    of_the_kind = [partial(_of_the_kind, propose) for propose in builder.kind.alternatives]
    return [_time_input, _no_curvature_penalty, *of_the_kind, _longer_windows, _faster]


def _time_input(builder: ModelBuilder) -> Alternative | None:
    if not builder.is_open("model.time_input", "model.period"):  # This spares the statistics.
        return None
    _, *others = time_inputs(bool(builder.spec.settings.second_order), builder.statistics)
    if not others:
        return None
    for_none = _FOR_A_LONE_CLOCK if len(builder.training_set.mu) == 1 else _FOR_A_CLOCK
    margin = for_none if others[0] == "none" else _AGAINST_A_CLOCK
    return Alternative(f"the time input {others[0]!r}", {"model.time_input": others[0]}, margin)


def _no_curvature_penalty(builder: ModelBuilder) -> Alternative | None:
    """Runs that differ only in their initial states may fill the state space. Then the penalty only stiffens a fit."""
    runs, parameters = builder.training_set.mu.shape
    if parameters or are_few(runs, parameters) or not builder.train.curvature:
        return None
    return Alternative("no penalty on curvature", {"train.curvature": 0.0}, margin=1.0)


def _of_the_kind(propose: Proposal, builder: ModelBuilder) -> Alternative | None:
    return propose(builder.spec, builder.statistics)


def _faster(builder: ModelBuilder) -> Alternative:
    time_scale = float(f"{(builder.spec.settings.time_scale or 0) / 3:.3g}")
    same_window = {"train.window": builder.train.window, "train.final_window": builder.train.final_window}
    return Alternative("faster latent dynamics", {"model.time_scale": time_scale}, companions=same_window)


def _longer_windows(builder: ModelBuilder) -> Alternative | None:
    window = builder.train.window or 0
    has_room = builder.training_set.lengths.max() > 2 * window
    same_end = {"train.final_window": builder.train.final_window}
    return Alternative("longer windows", {"train.window": 3 * window}, companions=same_end) if has_room else None
