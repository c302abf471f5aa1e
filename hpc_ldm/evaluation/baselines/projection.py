"""The POD basis that every baseline works in."""

import math
from collections.abc import Sequence

import numpy as np

from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.splits import training_snapshots
from hpc_ldm.evaluation.selection import seeded_sample
from hpc_ldm.model.pod import Pod

_BASIS_SNAPSHOTS = 2048
_BASIS_BYTES = 2**29
_MODES = 128


class PodProjection:
    """Snapshots in the leading POD modes of a seeded sample of the training set. Each field counts by its spread."""

    def __init__(
        self, store: DatasetStore, trained: Sequence[int], stride: int, size: int, spreads: np.ndarray
    ) -> None:
        """It has at least `size` modes, if the data has so many."""
        self._shape = (*store.manifest.space, len(spreads))
        self._spreads = spreads.astype(np.float64)
        count = max(size, min(_BASIS_SNAPSHOTS, _BASIS_BYTES // (8 * math.prod(self._shape))))
        numbers = seeded_sample(trained, max(1, count // 8))
        random = np.random.default_rng(0)
        rows = np.empty((count, math.prod(self._shape)))
        filled = 0
        for number in numbers:
            t = store.times(number)
            seen = np.arange(len(t))[training_snapshots(store.manifest, t, stride)]
            chosen = random.permutation(seen)[: count // len(numbers)]
            rows[filled : filled + len(chosen)] = self._rows(store.read(number, np.sort(chosen)).u)
            filled += len(chosen)
        self._pod = Pod(rows[:filled], max(size, _MODES), centred=False)
        self.rank = len(self._pod.singular_values)

    def coefficients(self, u: np.ndarray) -> np.ndarray:
        return self._pod.project(self._rows(u))

    def snapshots(self, coefficients: np.ndarray) -> np.ndarray:
        """Takes the coefficients of any number of leading modes."""
        rows = coefficients @ self._pod.modes[:, : coefficients.shape[1]].T
        return rows.reshape(-1, *self._shape) * self._spreads

    def norms(self, u: np.ndarray) -> np.ndarray:
        """Returns the snapshots' squared norms, in the units of the coefficients."""
        return np.square(self._rows(u)).sum(1)

    def _rows(self, u: np.ndarray) -> np.ndarray:
        return (u / self._spreads).reshape(len(u), -1)
