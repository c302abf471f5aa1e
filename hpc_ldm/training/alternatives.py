"""The questions that pilot runs answer, the weightiest first. An alternative changes only settings that are open."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from hpc_ldm.model.base import Proposal
from hpc_ldm.model.kinds import KINDS
from hpc_ldm.training.facts import time_inputs
from hpc_ldm.training.model_builder import ModelBuilder


@dataclass(frozen=True)
class Alternative:
    """Some settings by their section.key, and a phrase for the log."""

    name: str
    settings: dict[str, Any]


def _time_input(builder: ModelBuilder) -> Iterator[Alternative]:
    if builder.is_open("model.time_input", "model.period"):
        for other in time_inputs(bool(builder.spec.settings.second_order), builder.statistics)[1:]:
            yield Alternative(f"the time input {other!r}", {"model.time_input": other})


def _of_the_kind(propose: Proposal, builder: ModelBuilder) -> Iterator[Alternative]:
    if (proposed := propose(builder.spec, builder.statistics)) and builder.is_open(*proposed[1]):
        yield Alternative(*proposed)


def _window(builder: ModelBuilder) -> Iterator[Alternative]:
    window = builder.train.window or 0
    if builder.is_open("train.window") and builder.training_set.lengths.max() > 2 * window:
        yield Alternative("longer windows", {"train.window": 3 * window})


def _speed(builder: ModelBuilder) -> Iterator[Alternative]:
    if builder.is_open("model.time_scale"):
        faster = float(f"{(builder.spec.settings.time_scale or 0) / 3:.3g}")
        yield Alternative("faster latent dynamics", {"model.time_scale": faster, "train.window": builder.train.window})


def questions(builder: ModelBuilder) -> list[Callable[[ModelBuilder], Iterator[Alternative]]]:
    """Each question takes the builder that the earlier ones have led to."""
    of_the_kind = [partial(_of_the_kind, propose) for propose in KINDS[builder.spec.settings.kind].alternatives]
    return [_time_input, *of_the_kind, _speed, _window]
