"""Settings that are worth a pilot run."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from hpc_ldm.model.data_statistics import DataStatistics
from hpc_ldm.model.spec import ModelSpec


@dataclass(frozen=True)
class Alternative:
    """A change of some settings, by their section.key. It is tried only if the user left all of them open."""

    name: str
    settings: dict[str, Any]
    margin: float = 1.15  # Its pilot must be this many times better, which covers the luck of a short run.
    companions: dict[str, Any] = field(default_factory=dict)  # Each of these goes with it, unless it is stated.
    suits_chaos: bool = False  # Where the pilots show chaos, it is taken whatever they score.


Proposal = Callable[[ModelSpec, DataStatistics], Alternative | None]
