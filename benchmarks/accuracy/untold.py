"""The paper's two datasets with no fact stated, against all of its figures."""

from collections.abc import Iterator
from typing import Any

import hpc_ldm
from benchmarks.accuracy.shipped import PROBLEMS
from benchmarks.accuracy.short_runs import Lab
from benchmarks.page import table
from benchmarks.timing import threads
from hpc_ldm.evaluation.report_folder import current_metrics
from hpc_ldm.model.storage.location import MODEL_NAME

MINUTES = 30


def metrics_of(lab: Lab, name: str) -> dict[str, Any]:
    run = lab.out / f"{name}-untold"
    data = lab.dataset(name)
    with threads(1):
        hpc_ldm.train(data, run, {"train": {"minutes": MINUTES}}, device="cpu")
    done = current_metrics(run / MODEL_NAME, run / "report")
    return done or hpc_ldm.evaluate(run, data, run / "report", all_trajectories=True)


def ratios(ours: Any, theirs: Any, place: tuple[str, ...] = ()) -> Iterator[tuple[float, str]]:
    """Divides our error by each of the paper's, and names the entry. One that is not finite counts as infinite."""
    if isinstance(theirs, dict):
        for key, inner in theirs.items():
            yield from ratios(ours[key], inner, (*place, key))
    else:
        yield float("inf") if ours is None else ours / theirs, ", ".join(place).replace("_", " ")


def untold(lab: Lab) -> str:
    rows = []
    for name in PROBLEMS:
        metrics = metrics_of(lab, name)
        found = list(ratios(metrics, metrics["paper"]))
        beaten = sum(ratio < 1 for ratio, _ in found)
        errors = (f"{metrics['long_term'][split]['all']:.2e}" for split in ("interp", "extrap"))
        rows.append([f"`{name}`", f"{beaten} of {len(found)}", *errors, "{:.2f}: {}".format(*max(found))])
    return table(["dataset", "figures beaten", "interp, [0, T]", "extrap, [0, T]", "largest ratio to the paper"], rows)
