"""`evaluate`: measures a model on a dataset and writes the report."""

import logging
import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from hpc_ldm.data.dataset import Dataset, folder_of
from hpc_ldm.data.splits import intervals
from hpc_ldm.evaluation.breakdown import error_breakdown
from hpc_ldm.evaluation.continuity import time_continuity
from hpc_ldm.evaluation.coverage import Coverage
from hpc_ldm.evaluation.drift import drift
from hpc_ldm.evaluation.error_tables import measure
from hpc_ldm.evaluation.indicators import finite
from hpc_ldm.evaluation.numpy_model import NumpyModel
from hpc_ldm.evaluation.paper import paper_errors
from hpc_ldm.evaluation.query_time import query_seconds
from hpc_ldm.evaluation.report.page import render_page
from hpc_ldm.evaluation.report_folder import PAGE_NAME, require_no_foreign_report, write_report
from hpc_ldm.evaluation.selection import select, studied_splits
from hpc_ldm.evaluation.stability import zero_stability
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
    record = model_file.record
    manifest = store.manifest
    require_no_foreign_report(folder)
    surrogate = surrogate_of(model_file, name, device, backend, warns=False, is_strict=False)
    restored = surrogate._model
    request = DatasetRequest.of(manifest, store.folder)
    problem = request.problem if request and not store.is_reordered else None
    numpy_model = NumpyModel(restored)
    stride = record.train.stride
    left_out = record.left_out if record.dataset == store.fingerprint else ()
    selection = select(manifest, None if all_trajectories else SAMPLE_SIZE)
    estimated = [] if why_no_estimates(name, model_file) else studied_splits(selection)
    coverage = Coverage(surrogate, {split: selection[split] for split in estimated})
    slope_bound = restored.dynamics.slope_bound()
    make_folder(folder)
    with true_float32(), np.errstate(over="ignore", invalid="ignore"):  # A diverged model is reported as one.
        tables = measure(surrogate, store, selection, coverage)
        medians = {
            split: _median_trajectory(tables["trajectories"][split], selection[split][0])
            for split in studied_splits(selection)
        }
        shown = {split: store.read(number) for split, number in medians.items()}
        metrics = {
            "format_version": 1,
            "model": name,
            "data": str(data),
            "intervals": {"train_until": manifest.train_until, "validate_until": manifest.validate_until},
            "sample": {split: [len(numbers), len(manifest.splits[split])] for split, numbers in selection.items()},
            **tables,
            "estimates": coverage.studies(),
            "paper": paper_errors(request),
            **error_breakdown(numpy_model, store, selection, stride, left_out),
            "time_continuity": {
                split: time_continuity(numpy_model, one, record.train, len(intervals(manifest, one.t)["train"]))
                for split, one in shown.items()
            },
            "zero_stability": {
                split: zero_stability(numpy_model, store, selection[split], number) for split, number in medians.items()
            },
            "drift": {split: drift(numpy_model, model_file.mesh, one) for split, one in shown.items()},
            "field_bound": None if slope_bound is None else finite(slope_bound),
            "query_seconds": query_seconds(surrogate, next(iter(shown.values())), problem),
        }
        write_report(folder, metrics, partial(render_page, metrics, model_file, numpy_model, shown))
    log.info("The report is %s.", folder / PAGE_NAME)
    return metrics


def _median_trajectory(summaries: list[dict[str, Any]], otherwise: int) -> int:
    ranked = sorted(summaries, key=lambda one: math.inf if one["mean"] is None else one["mean"])
    return ranked[len(ranked) // 2]["number"] if ranked else otherwise
