"""The errors that the verdict quotes: at the model's own trained times and after them, and where they are worst."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from hpc_ldm.data.manifest import Manifest
from hpc_ldm.data.trajectory import Trajectory
from hpc_ldm.evaluation.domain import Domain
from hpc_ldm.evaluation.error_tables import Rollout
from hpc_ldm.evaluation.indicators import Mean, finite, nested_means, snapshot_norms
from hpc_ldm.model.storage.model_file import ModelFile

_COUNTS = ("trajectories", "outside", "trained_on", "diverged")


def trained_until(model: ModelFile, manifest: Manifest, t: np.ndarray) -> float:
    """Finds where the trained times end. A dataset's T1 counts only if it is the model's, up to the stride."""
    last = model.record.spec.last_time
    gap = np.interp(last, t[:-1], np.diff(t))
    end = last + (model.record.train.stride - 0.5) * gap
    first_end = manifest.train_until
    return first_end if first_end is not None and last - gap / 2 <= first_end <= end else float(end)


class Accuracy:
    """Gathers the errors of the `splits`. The model decides what is later or outside, whatever the dataset calls it."""

    def __init__(self, model: ModelFile, manifest: Manifest, domain: Domain, splits: Sequence[str]) -> None:
        self._model = model
        self._manifest = manifest
        self._domain = domain
        self._counts: dict[str, Counter[str]] = {split: Counter() for split in splits}
        self._means: dict[tuple[str, ...], Mean] = defaultdict(Mean)
        self._times: dict[str, dict[str, list[float]]] = {split: {} for split in splits}
        self._largest = -1.0
        self.worst: dict[str, Any] | None = None

    def add(self, rollout: Rollout) -> None:
        split = rollout.split
        if split not in self._counts:
            return
        one = rollout.truth
        findings = {
            "trajectories": True,
            "outside": self._is_outside(one),
            "trained_on": self._model.was_trained_at(one.mu),
            "diverged": not np.isfinite(rollout.prediction).all(),
        }
        self._counts[split].update(name for name, is_so in findings.items() if is_so)
        for name, chosen in self._intervals(one.t).items():
            if chosen.any():
                self._means[split, name].add(rollout.errors[chosen])
                t = [*one.t[chosen].tolist(), *self._times[split].get(name, ())]
                self._times[split][name] = [min(t), max(t)]
        errors = np.fmin(rollout.errors.filled(-1), math.inf)
        if errors.max() > self._largest:
            self._largest = errors.max()
            self.worst = self._described(rollout, int(errors.argmax()))

    def results(self) -> dict[str, Any]:
        means = nested_means(self._means)
        return {
            split: {name: counts[name] for name in _COUNTS}
            | {"error": means.get(split, {}), "times": self._times[split]}
            for split, counts in self._counts.items()
        }

    def _intervals(self, t: np.ndarray) -> dict[str, np.ndarray]:
        """(T1, T2] helped to choose the model, so it counts as later only where nothing follows it."""
        end = trained_until(self._model, self._manifest, t)
        second_end = self._manifest.validate_until
        start = max(end, second_end) if second_end is not None and t[-1] > second_end else end
        return {"trained": t <= end, "later": t > start}

    def _is_outside(self, one: Trajectory) -> bool:
        spec = self._model.record.spec
        return any(spec.outside_training(np.array([spec.first_time]), one.mu[None]))

    def _described(self, rollout: Rollout, snapshot: int) -> dict[str, Any]:
        """Fields differ in their units, so the largest difference is taken relative to each one's spread."""
        one = rollout.truth
        fields = self._model.record.spec.fields
        differences = np.abs(rollout.prediction[snapshot] - one.u[snapshot]).reshape(-1, len(fields))
        node, field = divmod(int(np.argmax(differences / [each.radius or 1.0 for each in fields])), len(fields))
        sizes = snapshot_norms(one.u)
        return {
            "split": rollout.split,
            "number": rollout.number,
            "mu": one.mu.tolist(),
            "t": float(one.t[snapshot]),
            "error": finite(rollout.errors[snapshot]),
            "size": float(sizes[snapshot] / sizes.max()),
            "field": fields[field].name,
            "difference": finite(differences[node, field]),
            "place": self._domain.place(node),
        }
