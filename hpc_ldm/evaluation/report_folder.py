"""The two files of a report."""

import hashlib
import json
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hpc_ldm.files import any_of, remove_partial_files, require_replaceable, write_atomically

log = logging.getLogger(__name__)

METRICS_NAME = "metrics.json"
PAGE_NAME = "index.html"


def require_no_foreign_report(folder: Path) -> None:
    """Both names are common ones, so only an earlier report's files are replaced."""

    def is_metrics(path: Path) -> bool:
        try:
            content = json.loads(path.read_bytes())
        except ValueError:  # Ours may be damaged.
            return _is_page(folder / PAGE_NAME)
        return isinstance(content, dict) and bool(content.keys() & {"long_term", "zero_stability"})

    require_replaceable(folder / PAGE_NAME, _is_page, "an hpc-ldm report")
    require_replaceable(folder / METRICS_NAME, is_metrics, "an hpc-ldm report's")


def write_report(folder: Path, metrics: dict[str, Any], render: Callable[[str], str]) -> None:
    """`render` makes the page, which carries the checksum that it is given: that of the metrics."""
    remove_partial_files(folder, any_of(METRICS_NAME, PAGE_NAME))
    text = json.dumps(metrics, indent=1, allow_nan=False).encode()
    write_atomically(folder / METRICS_NAME, text)
    write_atomically(folder / PAGE_NAME, render(hashlib.sha256(text).hexdigest()))


def current_metrics(model_file: Path, folder: Path) -> dict[str, Any] | None:
    """Returns the metrics of a report that is whole, and newer than the model."""
    path = folder / METRICS_NAME
    page = folder / PAGE_NAME
    if not all(file.exists() and file.stat().st_mtime >= model_file.stat().st_mtime for file in (path, page)):
        return None
    text = path.read_bytes()
    if hashlib.sha256(text).hexdigest().encode() not in _head(page):
        log.info("%s does not match its page, so the report is made again.", path)
        return None
    metrics = json.loads(text)
    return metrics if "verdict" in metrics else None  # A report of format version 1 has none.


def _is_page(path: Path) -> bool:
    return path.is_file() and b"<title>hpc-ldm: " in _head(path)


def _head(page: Path) -> bytes:
    with page.open("rb") as file:
        return file.read(1024)
