"""The tables as rows of text, for the terminal and the page alike."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from hpc_ldm.evaluation.wording import INTERVALS, PARTS, percent

MISS = " !"


@dataclass(frozen=True)
class TextTable:
    """A table whose cells are already text."""

    title: str
    header: list[str]
    rows: list[list[str]]


def error_tables(metrics: dict[str, Any]) -> list[TextTable]:
    long_term = metrics["long_term"]
    short_term = metrics["short_term"]
    paper = metrics["paper"] or {"long_term": {}, "short_term": {}}
    spans = _spans(long_term.values())
    tables = [
        TextTable(
            "Long term: mean relative error, rolled out from the initial state",
            ["parameters", *spans.values()],
            [
                [
                    _label(metrics, split),
                    *(_cell(row, name, paper["long_term"].get(split, {}).get(name)) for name in spans),
                ]
                for split, row in long_term.items()
            ],
        )
    ]
    rows = []
    has_intervals = metrics["intervals"]["train_until"] is not None
    spans = _spans(short_term.values()) if has_intervals else {"train": "all times"}
    for split, row in short_term.items():
        theirs = paper["short_term"].get(split, {})
        for length in sorted({length for lengths in row.values() for length in lengths}, key=int):
            cells = (_cell(row.get(name, {}), length, theirs.get(name, {}).get(length)) for name in spans)
            rows.append([_label(metrics, split), length, *cells])
    if rows:
        header = ["parameters", "snapshots", *spans.values()]
        tables.append(TextTable("Short term: mean relative error of windows, each encoded afresh", header, rows))
    return tables


def field_table(metrics: dict[str, Any]) -> TextTable:
    rows = {
        f"{_label(metrics, split)}: {name}": row
        for split, fields in metrics["fields"].items()
        for name, row in fields.items()
    }
    return _by_interval("Each field: the rollout's error, relative to the field less its mean", rows)


def field_value_table(metrics: dict[str, Any]) -> TextTable:
    rows = {
        f"{_label(metrics, split)}: {value} {field}": errors
        for split, fields in metrics["field_values"].items()
        for field, values in fields.items()
        for value, errors in values.items()
    }
    spans = _spans(errors["absolute"] for errors in rows.values())

    def cell(errors: dict[str, Any], name: str) -> str:
        share = errors.get("share", {}).get(name)
        return _cell(errors["absolute"], name) + ("" if share is None else f" ({percent(share)})")

    cells = [[label, *(cell(errors, name) for name in spans)] for label, errors in rows.items()]
    title = "Each field's largest and mean value: the mean error in the field's unit (and as a share of its range)"
    return TextTable(title, ["", *spans.values()], cells)


def breakdown_table(metrics: dict[str, Any]) -> TextTable:
    rows = {
        f"{split}: {label}": parts[part]
        for split, parts in metrics["breakdown"].items()
        for part, label in PARTS.items()
        if part in parts
    }
    return _by_interval("Mean relative error, at up to 101 times of each trajectory", rows)


def noise_table(metrics: dict[str, Any]) -> TextTable:
    rows = {
        f"{split} ({study['trajectories']} trajectories): {float(level):.0%} noise": row
        for split, study in metrics["zero_stability"].items()
        for level, row in study["mean"].items()
    }
    return _by_interval("Mean relative error", rows)


def estimate_table(metrics: dict[str, Any]) -> TextTable:
    studies = metrics["estimates"]
    spans = _spans(study["coverage"] for study in studies.values())

    def cell(study: dict[str, Any], name: str) -> str:
        if name not in study["coverage"]:
            return "-"
        ratio = study["median_ratio"][name]
        return f"{study['coverage'][name]:.0%} ({'not finite' if ratio is None else f'{ratio:.2g}x'})"

    rows = [[split, *(cell(study, name) for name in spans)] for split, study in studies.items()]
    level = next(iter(studies.values()))["level"]
    title = f"Coverage of the error estimates at the level {level:g} (median estimate over true error)"
    return TextTable(title, ["parameters", *spans.values()], rows)


def estimate_notes(metrics: dict[str, Any], noise: float | None) -> list[str]:
    lines = []
    if {"train", "val"} & set(metrics["estimates"]):
        lines.append("The dataset has no test runs, so only the times after T2 are a fair test.")
    if noise:
        lines.append("These errors hold the data's noise and the estimates do not, which lowers the coverage.")
    return lines


def drift_table(metrics: dict[str, Any]) -> TextTable:
    sources = ("data", "surrogate", "decoder")
    header = [f"{label}: {source}" for label in ("lowest", "drift") for source in ("data", "model", "decoder")]
    rows = [
        [
            f"{split}: {name}",
            ", ".join(key for key in ("nonnegative", "conserved") if field[key]) or "-",
            *(_cell(field[source], key) for key in ("lowest", "drift") for source in sources),
        ]
        for split, fields in metrics["drift"].items()
        for name, field in fields.items()
    ]
    return TextTable("Each field's lowest value, and the largest drift of its integral", ["", "held", *header], rows)


def time_table(metrics: dict[str, Any]) -> TextTable:
    seconds = metrics["query_seconds"]
    solver = "solver" if "solver" in seconds else "recorded_solver"
    labels = {
        solver: "the solver" if "solver" in seconds else "the solver, as the dataset recorded it",
        "every_snapshot": "the model, every snapshot",
        "final_state": "the model, the final state",
    }
    rows = [
        [
            label,
            f"{1e3 * seconds[key]:,.1f}",
            *([f"{seconds[solver] / seconds[key]:,.1f}"] if solver in seconds else []),
        ]
        for key, label in labels.items()
        if key in seconds
    ]
    return TextTable("One run", ["", "ms", "speed-up"][: len(rows[0])], rows)


def notes(metrics: dict[str, Any]) -> list[str]:
    lines = []
    if metrics["intervals"]["train_until"] is not None:
        ends = "Training saw the times up to T1 = {train_until:.6g}, and validation up to T2 = {validate_until:.6g}."
        lines.append(f"{ends.format(**metrics['intervals'])} T is a run's last time.")
    if metrics["paper"]:
        lines.append(f"In brackets is the paper's error, on its own parameter sets;{MISS} marks where ours is larger.")
    if samples := [f"{used} of {size} in {name}" for name, (used, size) in metrics["sample"].items() if used < size]:
        lines.append(f"A seeded sample was evaluated: {', '.join(samples)}. --all takes every trajectory.")
    if zeros := sum(metrics["zero_snapshots"].values()):
        lines.append(f"{zeros} snapshots are zero everywhere. They have no relative error and are left out.")
    return lines


def baseline_notes(metrics: dict[str, Any]) -> list[str]:
    return [
        f"For {PARTS[name]}, the choice was {baseline['modes']} mode(s) and {baseline['method']}."
        for name, baseline in metrics["baselines"].items()
    ]


def _label(metrics: dict[str, Any], split: str) -> str:
    return "train + val" if split == "train" and "val" in metrics["long_term"] else split


def _spans(rows: Iterable[dict[str, Any]]) -> dict[str, str]:
    """Maps the intervals that the rows have to their headings. Data without later times needs only one."""
    rows = list(rows)
    present = {name for row in rows for name in row}
    if present == {"train", "all"} and all(row.get("train") == row.get("all") for row in rows):
        return {"all": "all times"}
    return {name: label for name, label in INTERVALS.items() if name in present}


def _by_interval(title: str, rows: dict[str, dict[str, float | None]]) -> TextTable:
    spans = _spans(rows.values())
    cells = [[label, *(_cell(row, name) for name in spans)] for label, row in rows.items()]
    return TextTable(title, ["", *spans.values()], cells)


def _cell(row: dict[str, float | None], key: str, paper: float | None = None) -> str:
    if key not in row:
        return "-"
    value = row[key]
    text = "not finite" if value is None else f"{value:.2e}"
    if paper is None:
        return text
    mark = MISS if value is None or value > paper else ""
    return f"{text} ({paper:.2e}){mark}"
