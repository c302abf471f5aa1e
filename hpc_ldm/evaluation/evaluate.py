"""`evaluate`: measures a model on a dataset and writes the report."""

import logging
import math
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from hpc_ldm.data.dataset import Dataset, DatasetStore, folder_of
from hpc_ldm.data.manifest import Manifest
from hpc_ldm.data.splits import intervals
from hpc_ldm.data.trajectory import Excerpt
from hpc_ldm.evaluation.accuracy import Accuracy
from hpc_ldm.evaluation.breakdown import error_breakdown
from hpc_ldm.evaluation.continuity import time_continuity
from hpc_ldm.evaluation.coverage import Coverage
from hpc_ldm.evaluation.domain import Domain
from hpc_ldm.evaluation.drift import drift
from hpc_ldm.evaluation.error_tables import measure
from hpc_ldm.evaluation.field_values import FieldValueErrors
from hpc_ldm.evaluation.indicators import finite
from hpc_ldm.evaluation.numpy_model import NumpyModel
from hpc_ldm.evaluation.paper import paper_errors
from hpc_ldm.evaluation.query_time import query_seconds
from hpc_ldm.evaluation.report.examples import shown_examples
from hpc_ldm.evaluation.report.page import render_page
from hpc_ldm.evaluation.report_folder import PAGE_NAME, require_no_foreign_report, write_report
from hpc_ldm.evaluation.selection import Selection, select, studied_splits
from hpc_ldm.evaluation.stability import zero_stability
from hpc_ldm.evaluation.verdict import verdict
from hpc_ldm.files import PathLike, make_folder
from hpc_ldm.fom.plan import DatasetRequest
from hpc_ldm.kernels.torch_state import single_thread_after_fork, true_float32
from hpc_ldm.model.matching import MatchedStore
from hpc_ldm.model.surrogate import Surrogate, named_file, surrogate_of
from hpc_ldm.model.trust.estimator import why_no_estimates
from hpc_ldm.progress import shown_in_notebooks

log = logging.getLogger(__name__)

SAMPLE_SIZE = 100


@shown_in_notebooks()
def evaluate(
    model: PathLike | Surrogate,
    data: PathLike | Dataset,
    out: PathLike,
    *,
    all_trajectories: bool = False,
    device: str | torch.device = "auto",
    backend: str = "auto",
) -> dict[str, Any]:
    """Measures a model's errors on a dataset, and writes the report.

    Args:
        model: A surrogate, a run folder, a model file, or a shipped model: "burgers" or "adr".
        data: A dataset or its folder. It must have the model's shapes. Fields, parameters and inputs go by name.
        out: The folder that gets `metrics.json` and `index.html`.
        all_trajectories: Whether to take every trajectory, in place of a seeded 100 of each larger split.
        device: "cpu", "cuda", "cuda:N", or "auto" for a GPU where there is one.
        backend: "auto", "reference", "cpu" or "triton". Only "auto" falls back to the PyTorch reference.

    Returns:
        The content of `metrics.json`.
    """
    single_thread_after_fork()
    name, model_file = named_file(model)
    data = data if isinstance(data, str) else folder_of(data)
    store = MatchedStore(data, model_file)
    folder = Path(out)
    require_no_foreign_report(folder)
    surrogate = surrogate_of(model_file, name, device, backend, warns=False, is_strict=False)
    numpy_model = NumpyModel(surrogate._model)
    selection = select(store.manifest, None if all_trajectories else SAMPLE_SIZE)
    domain = Domain.of(store, model_file)
    make_folder(folder)
    with true_float32(), np.errstate(over="ignore", invalid="ignore"):  # A diverged model is reported as one.
        metrics = _description(name, str(data), store.manifest, selection)
        metrics |= _errors(surrogate, store, selection, domain)
        metrics |= error_breakdown(numpy_model, model_file, store, selection)
        medians = {
            split: _median_trajectory(metrics["trajectories"][split], selection[split][0])
            for split in studied_splits(selection)
        }
        shown = {split: store.read(number) for split, number in medians.items()}
        metrics |= _studies(surrogate, store, domain, shown)
        metrics["zero_stability"] = {
            split: zero_stability(numpy_model, store, selection[split], number) for split, number in medians.items()
        }
        metrics = {"verdict": verdict(metrics, model_file, numpy_model.model), **metrics}
        examples = shown_examples(numpy_model, store, domain, medians, metrics["worst"])
        write_report(folder, metrics, partial(render_page, metrics, model_file, numpy_model.model, domain, examples))
    log.info("The report is %s.", folder / PAGE_NAME)
    return metrics


def _description(model: str, data: str, manifest: Manifest, selection: Selection) -> dict[str, Any]:
    return {
        "format_version": 1,
        "model": model,
        "data": data,
        "intervals": {"train_until": manifest.train_until, "validate_until": manifest.validate_until},
        "sample": {split: [len(numbers), len(manifest.splits[split])] for split, numbers in selection.items()},
    }


def _errors(surrogate: Surrogate, store: DatasetStore, selection: Selection, domain: Domain) -> dict[str, Any]:
    """Rolls each selected trajectory out once, for all that is measured on whole rollouts."""
    name, file = named_file(surrogate)
    studied = studied_splits(selection)
    coverage = Coverage(surrogate, {} if why_no_estimates(name, file) else {one: selection[one] for one in studied})
    accuracy = Accuracy(file, store.manifest, domain, studied)
    values = FieldValueErrors(store.manifest.fields, domain.rules[0])
    return measure(surrogate, store, selection, [coverage.add, accuracy.add, values.add]) | {
        "accuracy": accuracy.results(),
        "worst": accuracy.worst,
        "field_values": values.results(),
        "estimates": coverage.results(),
    }


def _studies(surrogate: Surrogate, store: MatchedStore, domain: Domain, shown: Mapping[str, Excerpt]) -> dict[str, Any]:
    """Measures what needs only one trajectory of each split."""
    numpy_model = NumpyModel(surrogate._model)
    training = named_file(surrogate)[1].record.train
    manifest = store.manifest
    request = DatasetRequest.of(manifest, store.folder)
    problem = request.problem if request and not store.is_reordered else None
    slope_bound = numpy_model.model.dynamics.slope_bound()
    recorded = {"recorded_solver": seconds} if (seconds := manifest.provenance.get("solver_seconds")) else {}
    return {
        "paper": paper_errors(request),
        "time_continuity": {
            split: time_continuity(numpy_model, one, training, len(intervals(manifest, one.t)["train"]))
            for split, one in shown.items()
        },
        "drift": {split: drift(numpy_model, domain.rules, one) for split, one in shown.items()},
        "field_bound": None if slope_bound is None else finite(slope_bound),
        "query_seconds": query_seconds(surrogate, next(iter(shown.values())), problem) | recorded,
    }


def _median_trajectory(summaries: list[dict[str, Any]], otherwise: int) -> int:
    ranked = sorted(summaries, key=lambda one: math.inf if one["mean"] is None else one["mean"])
    return ranked[len(ranked) // 2]["number"] if ranked else otherwise
