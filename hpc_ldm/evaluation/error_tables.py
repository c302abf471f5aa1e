"""The paper's long-term and short-term tables, gathered one trajectory at a time."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.splits import intervals
from hpc_ldm.data.trajectory import Trajectory
from hpc_ldm.evaluation.coverage import Coverage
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
class Errors:
    """The errors of one trajectory: of its whole rollout, of its windows, and of each field."""

    rollout: np.ma.MaskedArray  # (time,)
    windows: dict[tuple[str, int], np.ma.MaskedArray]  # The key is the interval and the length.
    fields: dict[str, np.ma.MaskedArray]  # Each interval has an array (field,).


def measure(
    model: Surrogate, store: DatasetStore, splits: Selection, coverage: Coverage | None = None
) -> dict[str, Any]:
    means: dict[tuple[str, ...], Mean] = defaultdict(Mean)
    zero_snapshots = dict.fromkeys(splits, 0)
    trajectories: dict[str, list[dict[str, Any]]] = {name: [] for name in splits}
    with progress("Evaluating", sum(map(len, splits.values()))) as advance:
        for split, number in ((split, number) for split, numbers in splits.items() for number in numbers):
            trajectory = store.read(number)
            spans = intervals(store.manifest, trajectory.t)
            errors = _errors(model, trajectory, spans, np.random.default_rng(number))
            if coverage:
                coverage.add(split, number, trajectory, spans, errors.rollout)
            # The paper's "train" row is every parameter of the training grid.
            for row in ("train", "val") if split == "val" else (split,):
                add_by_interval(means, ("long_term", row), errors.rollout, spans)
                for (name, length), values in errors.windows.items():
                    means["short_term", row, name, str(length)].add(values)
                for name, values in errors.fields.items():
                    for index, field in enumerate(store.manifest.fields):
                        means["fields", row, field, name].add(values[index : index + 1])
            defined = errors.rollout.compressed()
            zero_snapshots[split] += len(errors.rollout) - len(defined)
            if len(defined):
                summary = {"mean": finite(defined.mean()), "largest": largest(errors.rollout)}
                trajectories[split].append({"number": number, "mu": trajectory.mu.tolist(), **summary})
            advance(1)
    tables = {"long_term": {}, "short_term": {}, "fields": {}, **nested_means(means)}
    return {**tables, "zero_snapshots": zero_snapshots, "trajectories": trajectories}


def window_starts(span: range, length: int, random: np.random.Generator) -> np.ndarray:
    """Windows lie wholly inside the interval, and start after the initial state."""
    first = max(span.start, 1)
    last = span.stop - length
    return random.integers(first, last, _STARTS, endpoint=True) if first <= last else np.empty(0, int)


def _errors(model: Surrogate, trajectory: Trajectory, spans: dict[str, range], random: np.random.Generator) -> Errors:
    t = trajectory.t
    mu = trajectory.mu
    u = trajectory.u
    windows = {}
    for name, span in spans.items():
        for length in WINDOW_LENGTHS:
            snapshots = window_starts(span, length, random)[:, None] + np.arange(length)
            if len(snapshots):
                inputs = None if trajectory.inputs is None else trajectory.inputs[snapshots]
                prediction = model.predict(u[snapshots[:, 0]], t[snapshots], mu, inputs=inputs)
                windows[name, length] = relative_error(u[snapshots.ravel()], prediction.reshape(-1, *u.shape[1:]))
    prediction = model.predict(u[0], t, mu, inputs=trajectory.inputs)
    parts = {name: slice(span.start, span.stop) for name, span in spans.items() if span} | {"all": slice(None)}
    fields = {name: field_errors(u[part], prediction[part]) for name, part in parts.items()}
    return Errors(relative_error(u, prediction), windows, fields)
