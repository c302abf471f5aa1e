"""What limits a model, and so what to try next. It reads only `train` and `val`, so that tests choose no recipe."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.subsets import evenly_spaced
from hpc_ldm.evaluation.accuracy import trained_until
from hpc_ldm.evaluation.baselines.projection import PodProjection
from hpc_ldm.evaluation.indicators import Mean, nested_means, relative_error
from hpc_ldm.evaluation.numpy_model import NumpyModel
from hpc_ldm.evaluation.selection import seeded_sample
from hpc_ldm.model.storage.model_file import ModelFile

Limit = Literal["rounding", "noise", "simulations", "latent", "training"]

_RUNS = 16
_TIMES = 26
_ULPS = 4  # An error of so many units in the data's last place is rounding.
_LEAST_ERROR = 1e-6  # So is one below this, since a model's weights are float32.
_NEAR_NOISE = 1.5
_GENERALISATION_GAP = 2.0
_AUTOENCODER_SHARE = 0.6
_BEHIND_POD = 1.5  # An autoencoder that is this much worse than POD of its size has not finished learning.


def diagnose(
    numpy_model: NumpyModel, model: ModelFile, store: DatasetStore, trained: Sequence[int], pod: PodProjection | None
) -> dict[str, Any]:
    """Returns the `limit`, which is None without `train` runs, and the errors at the trained times that show it.

    As in the loss, each field counts by its spread and without its offset.
    """
    size = math.prod(numpy_model.model.latent_shape)
    fields = model.record.spec.fields
    spreads = np.array([field.radius for field in fields])
    offsets = np.array([field.zero_level for field in fields])
    units = np.where(spreads > 0, spreads, np.inf)
    noise = (model.record.train.noise or 0.0) * spreads
    means: dict[tuple[str, ...], Mean] = defaultdict(Mean)
    validating = [number for number in store.manifest.splits.get("val", ()) if number not in model.record.capped]
    for split, numbers in (("train", trained), ("val", validating)):
        for number in seeded_sample(numbers, _RUNS):
            t = store.times(number)
            if not (count := int(np.sum(t <= trained_until(model, store.manifest, t)))):
                continue
            one = store.read(number, evenly_spaced(count, _TIMES))
            estimates = {"surrogate": numpy_model.predict(one), "autoencoder": numpy_model.reconstruct(one.u)}
            estimates["noise"] = one.u + noise
            estimates["rounding"] = one.u + _ULPS * np.spacing(one.u)
            if pod:
                estimates["pod_projection"] = pod.snapshots(pod.coefficients(one.u)[:, :size])
            for part, estimate in estimates.items():
                means[split, part].add(relative_error((one.u - offsets) / units, (estimate - offsets) / units))
    errors = nested_means(means)
    return {"limit": limit_of(errors, _has_room(model, size)) if "train" in errors else None, **errors}


def _has_room(model: ModelFile, size: int) -> bool:
    """Runs from one state, with p parameters, fill p + 1 dimensions, which 2 (p + 1) + 1 nonlinear ones can hold."""
    spec = model.record.spec
    is_family = model.initial_state is not None and not spec.inputs
    return is_family and spec.settings.kind != "modal" and size >= 2 * len(spec.parameters) + 3


def limit_of(errors: dict[str, dict[str, float | None]], has_room: bool) -> Limit:
    """Takes each part's error on `train` and, if there is one, on `val`."""
    train, val = (
        {part: math.inf if error is None else error for part, error in errors.get(split, errors["train"]).items()}
        for split in ("train", "val")
    )
    if val["surrogate"] < max(_LEAST_ERROR, val["rounding"]):
        return "rounding"
    if val["surrogate"] < _NEAR_NOISE * val["noise"]:
        return "noise"
    if val["surrogate"] > _GENERALISATION_GAP * train["surrogate"]:
        return "simulations"
    is_lost_in_encoding = train["autoencoder"] > _AUTOENCODER_SHARE * train["surrogate"]
    has_learnt = train["autoencoder"] < _BEHIND_POD * train.get("pod_projection", 0.0)
    return "latent" if is_lost_in_encoding and has_learnt and not has_room else "training"
