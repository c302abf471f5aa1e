"""The error estimates beside the true errors, on the test splits."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.splits import intervals, spread_snapshots
from hpc_ldm.evaluation.indicators import finite, relative_error
from hpc_ldm.evaluation.selection import seeded_sample
from hpc_ldm.model.surrogate import Surrogate
from hpc_ldm.model.trust.estimator import LEVEL

_PLOTTED = 600  # A split keeps about so many pairs for the figure.
_MOST_RUNS = 100


def estimate_coverage(model: Surrogate, store: DatasetStore, splits: Mapping[str, Sequence[int]]) -> dict[str, Any]:
    return {split: _of_split(model, store, seeded_sample(numbers, _MOST_RUNS)) for split, numbers in splits.items()}


def _of_split(model: Surrogate, store: DatasetStore, numbers: Sequence[int]) -> dict[str, Any]:
    by_interval: dict[str, list[np.ndarray]] = {}
    for one in map(store.read, numbers):
        query = (one.u[0], one.t, one.mu)
        errors = relative_error(one.u, model.predict(*query, inputs=one.inputs))
        pairs = np.c_[np.fmin(errors.data, np.inf), model.estimate_error(*query, inputs=one.inputs)]
        has_error = ~np.ma.getmaskarray(errors)
        for name, span in (intervals(store.manifest, one.t) | {"all": range(len(one.t))}).items():
            by_interval.setdefault(name, []).append(pairs[span][has_error[span]])
    joined = {name: np.concatenate(parts) for name, parts in by_interval.items() if any(map(len, parts))}
    return {
        "level": LEVEL,
        "trajectories": len(numbers),
        "coverage": {name: float(np.mean(pairs[:, 0] <= pairs[:, 1])) for name, pairs in joined.items()},
        "median_ratio": {name: finite(np.median(p[:, 1] / p[:, 0].clip(1e-30))) for name, p in joined.items()},
        "pairs": {
            name: [list(map(finite, pair)) for pair in pairs[spread_snapshots(len(pairs), _share(pairs, joined))]]
            for name, pairs in joined.items()
            if name != "all"
        },
    }


def _share(pairs: np.ndarray, joined: Mapping[str, np.ndarray]) -> int:
    return 1 + _PLOTTED * len(pairs) // len(joined["all"])
