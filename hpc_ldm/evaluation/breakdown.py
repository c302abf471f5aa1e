"""The autoencoder's error apart from the dynamics', beside classical baselines, on the same snapshots."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.splits import intervals
from hpc_ldm.data.subsets import evenly_spaced
from hpc_ldm.evaluation.baselines.interpolation import PodInterpolation
from hpc_ldm.evaluation.baselines.operator_inference import OperatorInference
from hpc_ldm.evaluation.baselines.paths import TrainingPaths, validation_paths
from hpc_ldm.evaluation.baselines.projection import PodProjection
from hpc_ldm.evaluation.diagnosis import diagnose
from hpc_ldm.evaluation.indicators import Mean, add_by_interval, nested_means, relative_error
from hpc_ldm.evaluation.numpy_model import NumpyModel
from hpc_ldm.evaluation.selection import Selection, studied_splits
from hpc_ldm.model.matching import MatchedStore
from hpc_ldm.model.storage.model_file import ModelFile
from hpc_ldm.progress import progress

Baseline = PodInterpolation | OperatorInference


def error_breakdown(
    numpy_model: NumpyModel, file: ModelFile, store: MatchedStore, selection: Selection
) -> dict[str, Any]:
    """Returns the metrics' `breakdown`, `baselines` and `diagnosis`. Without a `train` split there are no baselines."""
    model = numpy_model.model
    stride = file.record.train.stride
    left_out = file.record.left_out if file.record.dataset == store.fingerprint else ()
    size = math.prod(model.latent_shape)
    pod = None
    baselines: dict[str, Baseline] = {}
    if trained := [number for number in store.manifest.splits.get("train", ()) if number not in left_out]:
        pod = PodProjection(store, trained, stride, size, model.scaling.radius.numpy(force=True))
        baselines = _baselines(pod, store, trained, stride)
    means: dict[tuple[str, ...], Mean] = defaultdict(Mean)
    beside: dict[tuple[str, ...], Mean] = defaultdict(Mean)  # The surrogate has these where a baseline answers.
    chosen = [(split, number) for split in studied_splits(selection) for number in selection[split]]
    with progress("Taking the error apart", len(chosen)) as advance:
        for split, number in chosen:
            one = store.read(number, evenly_spaced(len(store.times(number))))
            spans = intervals(store.manifest, one.t)
            predicted = numpy_model.predict(one)
            reconstructed = numpy_model.reconstruct(one.u)
            errors = {
                "surrogate": relative_error(one.u, predicted),
                "autoencoder": relative_error(one.u, reconstructed),
                "dynamics": relative_error(one.u, one.u + (predicted - reconstructed)),
            }
            if pod:
                z = pod.coefficients(one.u)
                errors["pod_projection"] = relative_error(one.u, pod.snapshots(z[:, :size]))
            for part, values in errors.items():
                add_by_interval(means, (split, part), values, spans)
            for name, baseline in baselines.items():
                if pod and (covered := baseline.covers(one.t)).any():
                    values = np.ma.masked_all(len(one.t))
                    estimate = pod.snapshots(baseline.predict(z[0], one.t[covered], one))
                    values[covered] = relative_error(one.u[covered], estimate)
                    add_by_interval(means, (split, name), values, spans)
                    add_by_interval(beside, (name, split), np.ma.masked_where(~covered, errors["surrogate"]), spans)
            advance(1)
    breakdown = nested_means(means)
    for parts in breakdown.values():
        parts.get("pod_interpolation", {}).pop("all", None)  # It covers only the trained times.
    ours = nested_means(beside)
    return {
        "breakdown": breakdown,
        "baselines": {
            name: {
                "modes": baseline.modes,
                "method": baseline.method,
                "surrogate": ours.get(name, {}),
                "wins": _wins(name, breakdown, ours),
            }
            for name, baseline in baselines.items()
        },
        "diagnosis": diagnose(numpy_model, file, store, trained, pod),
    }


def _baselines(pod: PodProjection, store: DatasetStore, trained: Sequence[int], stride: int) -> dict[str, Baseline]:
    if (paths := TrainingPaths.of(pod, store, trained, stride)) is None:
        return {}
    validation = validation_paths(pod, store, trained)
    baselines: dict[str, Baseline] = {}
    if not store.manifest.inputs:  # An interpolation over the parameters cannot know of them.
        baselines["pod_interpolation"] = PodInterpolation(paths, validation if store.manifest.splits.get("val") else [])
    inference = OperatorInference.of(paths, validation)
    return baselines | ({"operator_inference": inference} if inference else {})


def _wins(name: str, breakdown: dict[str, Any], ours: dict[str, Any]) -> list[dict[str, Any]]:
    """Lists where a baseline has the smaller error. Repeating the training snapshots does not count."""
    wins = []
    for split, parts in breakdown.items():
        for interval, error in parts.get(name, {}).items():
            surrogate = ours[name][split][interval]
            counts = interval != "all" and (split, interval) != ("train", "train")
            if counts and error is not None and (surrogate is None or error < surrogate):
                wins.append({"split": split, "interval": interval, "error": error, "surrogate": surrogate})
    return wins
