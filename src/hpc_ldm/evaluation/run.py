"""`evaluate`: measures a model on a dataset and writes the report."""

import json
import logging
from pathlib import Path
from typing import Any

import torch
from jinja2 import Environment, StrictUndefined

from hpc_ldm.data.reader import Store
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.evaluation.layout import notes, text_tables
from hpc_ldm.evaluation.tables import measure
from hpc_ldm.files import PathLike, make_folder, write_atomically
from hpc_ldm.model.description import Description
from hpc_ldm.model.model_file import MODEL_NAME, read_model
from hpc_ldm.model.surrogate import Surrogate, restore

log = logging.getLogger(__name__)

METRICS_NAME, PAGE_NAME = "metrics.json", "index.html"


def evaluate(
    model: PathLike, data: PathLike, out: PathLike, *, device: str | torch.device = "auto", backend: str = "auto"
) -> dict[str, Any]:
    """Writes `metrics.json` and `index.html` into `out`, and returns the metrics."""
    model_file, store, folder = read_model(model), Store(data), Path(out)
    _check_fit(model_file.record.description, store)
    surrogate = Surrogate(restore(model_file, device, backend))
    make_folder(folder)
    manifest = store.manifest
    metrics = {
        "format_version": 1,
        "model": str(model),
        "data": str(data),
        "intervals": {"train_until": manifest.train_until, "validate_until": manifest.validate_until},
        **measure(surrogate, store),
    }
    template = (Path(__file__).parent / "report.html").read_text(encoding="utf-8")
    page = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True).from_string(template)
    write_atomically(
        folder / PAGE_NAME, page.render(metrics=metrics, tables=text_tables(metrics), notes=notes(metrics))
    )
    write_atomically(folder / METRICS_NAME, json.dumps(metrics, indent=1, allow_nan=False))
    log.info("The report is %s.", folder / PAGE_NAME)
    return metrics


def current_metrics(run: Path, report: Path) -> dict[str, Any] | None:
    """The metrics of a report that is newer than the run's model."""
    path = report / METRICS_NAME
    if not (path.exists() and (report / PAGE_NAME).exists()):
        return None
    try:
        return json.loads(path.read_bytes()) if path.stat().st_mtime >= (run / MODEL_NAME).stat().st_mtime else None
    except ValueError:
        log.warning("%s is damaged, so it is made again.", path)
        return None


def _check_fit(description: Description, store: Store) -> None:
    manifest = store.manifest
    takes = (*description.space, len(description.fields)), len(description.parameters)
    has = (*manifest.space, len(manifest.fields)), len(manifest.parameters)
    if takes != has:
        raise HpcLdmError(
            f"The model takes snapshots of shape {takes[0]} and {takes[1]} parameter(s), but {store.folder} has "
            f"shape {has[0]} and {has[1]}. Give a dataset like the one it was trained on."
        )
