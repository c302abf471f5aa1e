"""The shipped models on the whole of the paper's sets."""

from operator import itemgetter
from typing import Any

import hpc_ldm
from benchmarks.accuracy.short_runs import Lab
from benchmarks.page import marked, table
from hpc_ldm.evaluation.report.text_tables import MISS, error_tables
from hpc_ldm.evaluation.report_folder import current_metrics
from hpc_ldm.evaluation.wording import INTERVALS, PARTS
from hpc_ldm.model.storage.location import SHIPPED
from hpc_ldm.model.storage.model_file import read_model

PROBLEMS = ("burgers", "adr")
_COMPARED = (
    ("train", "surrogate"),
    ("train", "pod_interpolation"),
    ("train", "operator_inference"),
    ("extrapolation", "surrogate"),
    ("extrapolation", "operator_inference"),
)


def metrics_of(lab: Lab, name: str) -> dict[str, Any]:
    report = lab.out / f"{name}-report"
    done = current_metrics(SHIPPED[name], report)
    return done or hpc_ldm.evaluate(SHIPPED[name], lab.dataset(name), report, all_trajectories=True)


def models(lab: Lab) -> str:
    """Sets each model beside the report's classical baselines, on the same snapshots of `interp`."""
    rows = []
    for name in PROBLEMS:
        errors = metrics_of(lab, name)["breakdown"]["interp"]
        figures = [errors[part].get(interval) for interval, part in _COMPARED]
        cells = ["diverges" if error is None else f"{error:.1e}" for error in figures]
        minutes = read_model(SHIPPED[name]).record.history[-1].seconds / 60
        rows.append([f"`{name}`", f"{hpc_ldm.load(SHIPPED[name])._model.weight_count():,}", f"{minutes:.0f}", *cells])
    compared = (f"{PARTS[part]}, {INTERVALS[interval]}" for interval, part in _COMPARED)
    return table(["preset", "weights", "minutes on one core", *compared], rows)


def tables(lab: Lab, name: str) -> str:
    parts = []
    for one in error_tables(metrics_of(lab, name)):
        rows = ([marked(cell.removesuffix(MISS), cell.endswith(MISS)) for cell in row] for row in one.rows)
        parts += [f"{one.title}.", table(one.header, (row for row in rows if row[0] != "val"))]
    return "\n\n".join(parts)


def _growth(study: dict[str, Any]) -> float:
    """Divides the largest error over the training times at the worst finer step by that at training's own step."""
    rows = sorted(
        (row for row in study["steps"] if row["step"] < 1.001 * study["training_step"]), key=itemgetter("step")
    )
    *finer, trained = (row["largest_at_training_times"] for row in rows)
    return max(finer) / trained


def targets(lab: Lab) -> str:
    both = [metrics_of(lab, name) for name in PROBLEMS]
    checks = {
        "interp, [0, T1]": (lambda m: m["long_term"]["interp"]["train"], (5e-4, 3e-3)),
        "interp, [0, T]": (lambda m: m["long_term"]["interp"]["all"], (1e-2, 3e-3)),
        "extrap, [0, T]": (lambda m: m["long_term"]["extrap"]["all"], (4e-2, 5e-2)),
        "growth at finer steps, interp": (lambda m: _growth(m["time_continuity"]["interp"]), (1.2, 1.2)),
        "growth at finer steps, extrap": (lambda m: _growth(m["time_continuity"]["extrap"]), (1.2, 1.2)),
        "interp with 20 % noise, (T2, T]": (
            lambda m: m["zero_stability"]["interp"]["mean"]["0.2"]["extrapolation"],
            (5e-2, 5e-2),
        ),
    }

    def cell(value: float, bound: float) -> str:
        return marked(f"{value:.2f} ({bound})" if bound > 1 else f"{value:.2e} ({bound:.0e})", value > bound)

    rows = ([name, *map(cell, map(measure, both), bounds)] for name, (measure, bounds) in checks.items())
    return table(["measured (bound)", "Burgers", "ADR"], rows)
