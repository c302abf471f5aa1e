"""The error of single snapshots. The paper's other indicators are means and maxima of these."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np


def relative_error(truth: np.ndarray, prediction: np.ndarray) -> np.ma.MaskedArray:
    """|u - û| / |u| for each snapshot of (time, ...). It is undefined, and masked, where |u| is zero."""
    size = snapshot_norms(truth)
    return np.ma.masked_array(snapshot_norms(truth - prediction) / np.where(size > 0, size, 1), mask=size == 0)


def field_errors(truth: np.ndarray, prediction: np.ndarray) -> np.ma.MaskedArray:
    """|u - û| / |u - mean u| for each field, over space and time together. It is masked for a constant field."""
    u, estimate = (values.reshape(-1, values.shape[-1]).T for values in (truth, prediction))
    is_constant = np.ptp(u, axis=1) == 0
    spread = np.where(is_constant, 1, u.std(1, dtype=np.float64) * np.sqrt(u.shape[1]))
    return np.ma.masked_array(snapshot_norms(u - estimate) / spread, mask=is_constant)


def finite(value: float) -> float | None:
    """Turns NaN and infinity into None, because JSON has neither."""
    return float(value) if np.isfinite(value) else None


def largest(errors: np.ma.MaskedArray) -> float | None:
    return finite(errors.compressed().max()) if errors.count() else None


def snapshot_norms(snapshots: np.ndarray) -> np.ndarray:
    rows = snapshots.reshape(len(snapshots), -1)
    return np.sqrt(np.einsum("ij,ij->i", rows, rows, dtype=np.float64))


@dataclass
class Mean:
    """A running mean over every snapshot added, whichever trajectory it is from."""

    total: float = 0.0
    count: int = 0

    def add(self, errors: np.ma.MaskedArray) -> None:
        defined = errors.compressed()
        self.total += float(defined.sum())
        self.count += len(defined)


def add_by_interval(
    means: Mapping[tuple[str, ...], Mean], key: tuple[str, ...], errors: np.ma.MaskedArray, spans: Mapping[str, range]
) -> None:
    """Adds a trajectory's errors to the means under `key` and each interval's name, and under "all"."""
    for name, span in {**spans, "all": range(len(errors))}.items():
        means[*key, name].add(errors[span.start : span.stop])


def nested_means(means: Mapping[tuple[str, ...], Mean]) -> dict[str, Any]:
    """A level of dictionaries for each part of the keys. A mean of nothing is left out."""
    nested: dict[str, Any] = {}
    for (*path, last), mean in means.items():
        if mean.count:
            level = nested
            for key in path:
                level = level.setdefault(key, {})
            level[last] = finite(mean.total / mean.count)
    return nested
