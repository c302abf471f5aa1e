"""One pass over all that training may see of a dataset: the splits `train` and `val`, up to T2."""

import hashlib
import json
import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from hpc_ldm.data.dataset import DatasetStore, SharedMap
from hpc_ldm.data.manifest import Manifest
from hpc_ldm.data.splits import intervals
from hpc_ldm.data.trajectory import check_scale, check_units, field_ranges, joined_ranges, real_array
from hpc_ldm.errors import HpcLdmError

VALUES_A_READ = 2**22
_LABELS = ("space", "fields", "parameters", "precision", "train_until", "validate_until", "extent")


@dataclass(frozen=True)
class SurveyedRun:
    """What the pass finds in one trajectory."""

    mu: np.ndarray
    ranges: np.ndarray  # They are (lowest and highest, field). For a run of `train`, they end at T1.
    digest: bytes


@dataclass(frozen=True)
class Survey:
    """The runs by their numbers, and a hash of their values, which does not depend on how HDF5 lays those out."""

    runs: dict[int, SurveyedRun]
    digest: str


def visible_numbers(manifest: Manifest) -> tuple[int, ...]:
    return (*manifest.splits.get("train", ()), *manifest.splits.get("val", ()))


def survey(store: DatasetStore, shared_map: SharedMap = map) -> Survey:
    """Refuses values that no model could be trained on."""
    manifest = store.manifest
    if not manifest.splits.get("train"):
        raise HpcLdmError(f"The dataset in {store.folder} has no 'train' split.")
    numbers = visible_numbers(manifest)
    runs = list(shared_map(partial(_survey_run, store, frozenset(manifest.splits["train"])), numbers))
    for name, ends in zip(manifest.fields, joined_ranges([run.ranges for run in runs]).T, strict=True):
        check_scale(ends, f"The field {name} of {store.folder}")
    arrays = store.geometry().arrays()
    check_scale(np.asarray(arrays.get("coords", manifest.extent or 0)), f"The domain of {store.folder}")
    labels = [*(getattr(manifest, key) for key in _LABELS), manifest.splits["train"], numbers, *manifest.inputs]
    digest = hashlib.sha256(json.dumps(labels).encode())
    for part in (*(values.tobytes() for values in arrays.values()), *(run.digest for run in runs)):
        digest.update(part)
    return Survey(dict(zip(numbers, runs, strict=True)), digest.hexdigest())


def holds_same_data(store: DatasetStore, fingerprint: str, digest: str | None) -> bool:
    """Tells whether a run or a sweep began on this data. Only files that were written again need reading."""
    return fingerprint == store.manifest.fingerprint() or (bool(digest) and digest == survey(store).digest)


def _survey_run(store: DatasetStore, trained: frozenset[int], number: int) -> SurveyedRun:
    manifest = store.manifest
    name = f"{store.folder}, trajectory {number}"
    t = store.times(number)
    spans = intervals(manifest, t)
    visible = max(1, spans["validation"].stop)
    measured = max(1, len(spans["train"])) if number in trained else visible
    digest = hashlib.sha256(t[:visible].tobytes())
    ranges = []
    piece = max(1, VALUES_A_READ // (math.prod(manifest.space) * len(manifest.fields)))
    for first in range(0, visible, piece):
        one = store.read(number, np.s_[first : min(first + piece, visible)])
        u = real_array(one.u, f"{name}, from snapshot {first} on: u", manifest.precision)
        digest.update(u.data)
        if first < measured:
            ranges.append(field_ranges(u[: measured - first]))
    check_units(t, one.mu, name)
    digest.update(one.mu.tobytes())
    if one.signal:
        digest.update(one.signal.values[:visible].tobytes())
    return SurveyedRun(one.mu, joined_ranges(ranges), digest.digest())
