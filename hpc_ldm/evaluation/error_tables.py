"""The paper's long-term and short-term tables, gathered one trajectory at a time."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.splits import intervals
from hpc_ldm.data.trajectory import Trajectory
from hpc_ldm.evaluation.indicators import (
    Mean,
    add_by_interval,
    field_errors,
    finite,
    largest,
    nested_means,
    relative_error,
)
from hpc_ldm.evaluation.selection import Selection
from hpc_ldm.model.surrogate import Surrogate
from hpc_ldm.progress import progress

WINDOW_LENGTHS = (20, 40, 80)
_STARTS = 4


@dataclass(frozen=True)
class Rollout:
    """A trajectory, the prediction from its first snapshot, and that prediction's errors (time,)."""

    split: str
    number: int
    truth: Trajectory
    spans: Mapping[str, range]  # These are the snapshots of each interval.
    prediction: np.ndarray
    errors: np.ma.MaskedArray

    @property
    def rows(self) -> tuple[str, ...]:
        """The tables' rows that it counts in. The paper's `train` row is every parameter of the training grid."""
        return ("train", "val") if self.split == "val" else (self.split,)


def measure(
    model: Surrogate, store: DatasetStore, splits: Selection, observers: Sequence[Callable[[Rollout], None]] = ()
) -> dict[str, Any]:
    """Returns the tables. The `observers` see each rollout, so that other studies need not repeat it."""
    means: dict[tuple[str, ...], Mean] = defaultdict(Mean)
    zero_snapshots = dict.fromkeys(splits, 0)
    trajectories: dict[str, list[dict[str, Any]]] = {name: [] for name in splits}
    with progress("Evaluating", sum(map(len, splits.values()))) as advance:
        for split, number in ((split, number) for split, numbers in splits.items() for number in numbers):
            one = store.read(number)
            prediction = model.predict(one.u[0], one.t, one.mu, inputs=one.inputs)
            errors = relative_error(one.u, prediction)
            rollout = Rollout(split, number, one, intervals(store.manifest, one.t), prediction, errors)
            for observe in observers:
                observe(rollout)
            windows = _window_errors(model, rollout)
            fields = _field_errors(rollout)
            for row in rollout.rows:
                add_by_interval(means, ("long_term", row), errors, rollout.spans)
                for (name, length), values in windows.items():
                    means["short_term", row, name, str(length)].add(values)
                for name, values in fields.items():
                    for index, field in enumerate(store.manifest.fields):
                        means["fields", row, field, name].add(values[index : index + 1])
            defined = errors.compressed()
            zero_snapshots[split] += len(errors) - len(defined)
            if len(defined):
                summary = {"mean": finite(defined.mean()), "largest": largest(errors)}
                trajectories[split].append({"number": number, "mu": one.mu.tolist(), **summary})
            advance(1)
    tables = {"long_term": {}, "short_term": {}, "fields": {}, **nested_means(means)}
    return {**tables, "zero_snapshots": zero_snapshots, "trajectories": trajectories}


def window_starts(span: range, length: int, random: np.random.Generator) -> np.ndarray:
    """Windows lie wholly inside the interval, and start after the initial state."""
    first = max(span.start, 1)
    last = span.stop - length
    return random.integers(first, last, _STARTS, endpoint=True) if first <= last else np.empty(0, int)


def _window_errors(model: Surrogate, rollout: Rollout) -> dict[tuple[str, int], np.ma.MaskedArray]:
    """Maps each interval and length to the errors of its windows' snapshots."""
    one = rollout.truth
    random = np.random.default_rng(rollout.number)
    windows = {}
    for name, span in rollout.spans.items():
        for length in WINDOW_LENGTHS:
            snapshots = window_starts(span, length, random)[:, None] + np.arange(length)
            if len(snapshots):
                inputs = None if one.inputs is None else one.inputs[snapshots]
                prediction = model.predict(one.u[snapshots[:, 0]], one.t[snapshots], one.mu, inputs=inputs)
                windows[name, length] = relative_error(
                    one.u[snapshots.ravel()], prediction.reshape(-1, *one.u.shape[1:])
                )
    return windows


def _field_errors(rollout: Rollout) -> dict[str, np.ma.MaskedArray]:
    """Maps each interval to its errors (field,)."""
    parts = {name: slice(span.start, span.stop) for name, span in rollout.spans.items() if span} | {"all": slice(None)}
    return {name: field_errors(rollout.truth.u[part], rollout.prediction[part]) for name, part in parts.items()}
