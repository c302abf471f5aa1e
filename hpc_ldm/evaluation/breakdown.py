"""The autoencoder's error apart from the dynamics', beside linear baselines, on the same snapshots."""

import math
from collections import defaultdict
from collections.abc import Collection
from typing import Any

import torch

from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.splits import intervals, spread_snapshots
from hpc_ldm.evaluation.baselines import PodInterpolation, PodProjection
from hpc_ldm.evaluation.indicators import Mean, add_by_interval, nested_means, relative_error
from hpc_ldm.evaluation.numpy_model import NumpyModel
from hpc_ldm.evaluation.selection import Selection, studied_splits
from hpc_ldm.model.scaling import ParameterScaling
from hpc_ldm.progress import progress


def error_breakdown(
    numpy_model: NumpyModel, store: DatasetStore, selection: Selection, stride: int, left_out: Collection[int]
) -> dict[str, Any]:
    """Returns mean errors by split, part and interval. Without a `train` split there are no baselines."""
    model = numpy_model.model
    pod = None
    interpolation = None
    if trained := [number for number in store.manifest.splits.get("train", ()) if number not in left_out]:
        pod = PodProjection(
            store, trained, stride, math.prod(model.latent_shape), model.scaling.radius.numpy(force=True)
        )
        scaling = ParameterScaling(model.spec.parameters)
        interpolation = PodInterpolation(pod, store, trained, stride, lambda mu: scaling(torch.tensor(mu)).numpy())
    means: dict[tuple[str, ...], Mean] = defaultdict(Mean)
    chosen = [(split, number) for split in studied_splits(selection) for number in selection[split]]
    with progress("Taking the error apart", len(chosen)) as advance:
        for split, number in chosen:
            one = store.read(number, spread_snapshots(len(store.times(number))))
            predicted = numpy_model.predict(one)
            reconstructed = numpy_model.reconstruct(one.u)
            errors = {
                "surrogate": relative_error(one.u, predicted),
                "autoencoder": relative_error(one.u, reconstructed),
                "dynamics": relative_error(one.u, one.u + (predicted - reconstructed)),
            }
            if pod:
                errors["pod_projection"] = relative_error(one.u, pod.snapshots(pod.coefficients(one.u)))
            for part, values in errors.items():
                add_by_interval(means, (split, part), values, intervals(store.manifest, one.t))
            if interpolation and (covered := interpolation.covers(one.t)).any():
                estimate = interpolation.predict(one.t[covered], one.mu)
                means[split, "pod_interpolation", "train"].add(relative_error(one.u[covered], estimate))
            advance(1)
    return nested_means(means)
