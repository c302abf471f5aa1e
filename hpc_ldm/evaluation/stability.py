"""Zero-stability: the error over time when the initial state is noisy."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.splits import intervals
from hpc_ldm.data.subsets import evenly_spaced
from hpc_ldm.evaluation.indicators import Mean, add_by_interval, finite, nested_means, relative_error
from hpc_ldm.evaluation.numpy_model import NumpyModel
from hpc_ldm.evaluation.selection import seeded_sample

NOISE_LEVELS = (0.0, 0.01, 0.05, 0.1, 0.2)
_TRAJECTORIES = 16


def zero_stability(numpy_model: NumpyModel, store: DatasetStore, numbers: Sequence[int], shown: int) -> dict[str, Any]:
    """Curves for the trajectory `shown`, and means over a sample of `numbers`.

    A level is the noise's standard deviation, as a share of half of each field's training range.
    """
    half_ranges = np.array(
        [(field.high - field.low) / 2 for field in numpy_model.model.spec.fields], store.manifest.precision
    )
    sample = seeded_sample(numbers, _TRAJECTORIES)
    means: dict[tuple[str, ...], Mean] = defaultdict(Mean)
    result: dict[str, Any] = {"trajectories": len(sample)}
    for number in sorted({*sample, shown}):
        one = store.read(number, evenly_spaced(len(store.times(number))))
        noise = half_ranges * np.random.default_rng(number).standard_normal(one.u[0].shape, np.float32)
        errors = {
            f"{level:g}": relative_error(one.u, numpy_model.predict(replace(one, u=one.u[:1] + level * noise)))
            for level in NOISE_LEVELS
        }
        if number == shown:
            curves = {level: list(map(finite, values.filled(np.nan))) for level, values in errors.items()}
            result |= {"mu": one.mu.tolist(), "t": one.t.tolist(), "curves": curves}
        if number in sample:
            for level, values in errors.items():
                add_by_interval(means, (level,), values, intervals(store.manifest, one.t))
    return {**result, "mean": nested_means(means)}
