"""What a kind of model is given to find its own settings, without training."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from hpc_ldm.data.trajectory import Excerpt
from hpc_ldm.model.data_statistics import DataStatistics
from hpc_ldm.model.spec import ModelSpec

EXACT = 5e-7  # Float32 holds little better than this error, so a search ends there.


@dataclass(frozen=True)
class SearchTask:
    """A search's data and limits. Settings go by their section.key."""

    statistics: DataStatistics
    stride: int
    is_open: Callable[[str], bool]
    spec_with: Callable[[Mapping[str, Any]], ModelSpec]
    validation: Callable[[], Iterator[Excerpt]]  # These are some snapshots of some runs, up to T2.
    has_own_runs: bool  # Otherwise the validation runs are training runs.
    rival: float  # Another kind is expected to reach this error, so a search that stays above it may give up.
    later_rival: float  # It is expected to have this one on times that it has not seen.
    effort: float  # The search may do this share of the work that it would like to.
    seconds: float  # It is infinite where the result must not depend on the machine.
    poll: Callable[[], bool]  # It tells whether the process is asked to stop.


Search = Callable[[SearchTask], dict[str, Any]]
