"""The error estimates beside the true errors, on the test splits."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hpc_ldm.data.subsets import evenly_spaced
from hpc_ldm.evaluation.error_tables import Rollout
from hpc_ldm.evaluation.indicators import finite
from hpc_ldm.evaluation.selection import Selection, seeded_sample
from hpc_ldm.model.surrogate import Surrogate
from hpc_ldm.model.trust.calibration import LEVEL

_PLOTTED = 600  # A split keeps about so many pairs for the figure.
_MOST_RUNS = 100


class Coverage:
    """Pairs the errors that the tables measure with their estimates, for some runs of each of the `splits`."""

    def __init__(self, model: Surrogate, splits: Selection) -> None:
        self._model = model
        self._numbers = {split: seeded_sample(numbers, _MOST_RUNS) for split, numbers in splits.items()}
        self._pairs: dict[str, dict[str, list[np.ndarray]]] = {split: {} for split in splits}

    def add(self, rollout: Rollout) -> None:
        """Passes over a run that is not among its own."""
        if rollout.number not in self._numbers.get(rollout.split, ()):
            return
        one = rollout.truth
        estimates = self._model.estimate_error(one.u[0], one.t, one.mu, inputs=one.inputs)
        pairs = np.c_[np.fmin(rollout.errors.data, np.inf), estimates]
        has_error = ~np.ma.getmaskarray(rollout.errors)
        for name, span in {**rollout.spans, "all": range(len(one.t))}.items():
            self._pairs[rollout.split].setdefault(name, []).append(pairs[span][has_error[span]])

    def results(self) -> dict[str, Any]:
        return {split: _study(self._pairs[split], len(numbers)) for split, numbers in self._numbers.items()}


def _study(by_interval: Mapping[str, Sequence[np.ndarray]], runs: int) -> dict[str, Any]:
    joined = {name: np.concatenate(parts) for name, parts in by_interval.items() if any(map(len, parts))}
    return {
        "level": LEVEL,
        "trajectories": runs,
        "coverage": {name: float(np.mean(pairs[:, 0] <= pairs[:, 1])) for name, pairs in joined.items()},
        "median_ratio": {name: finite(np.median(p[:, 1] / p[:, 0].clip(1e-30))) for name, p in joined.items()},
        "pairs": {
            name: [list(map(finite, pair)) for pair in pairs[evenly_spaced(len(pairs), _share(pairs, joined))]]
            for name, pairs in joined.items()
            if name != "all"
        },
    }


def _share(pairs: np.ndarray, joined: Mapping[str, np.ndarray]) -> int:
    return 1 + _PLOTTED * len(pairs) // len(joined["all"])
