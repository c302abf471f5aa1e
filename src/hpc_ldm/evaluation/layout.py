"""The tables as rows of text, for the terminal and the page alike."""

from dataclasses import dataclass
from typing import Any

_INTERVALS = {"train": "[0, T1]", "validation": "(T1, T2]", "extrapolation": "(T2, T]", "all": "[0, T]"}


@dataclass(frozen=True)
class TextTable:
    title: str
    header: list[str]
    rows: list[list[str]]


def text_tables(metrics: dict[str, Any]) -> list[TextTable]:
    long_term, short_term = metrics["long_term"], metrics["short_term"]

    def label(split: str) -> str:
        return "train + val" if split == "train" and "val" in long_term else split

    spans = [name for name in _INTERVALS if any(name in row for row in long_term.values())]
    tables = [
        TextTable(
            "Long term: mean relative error, rolled out from the initial state",
            ["parameters", *(_INTERVALS[name] for name in spans)],
            [[label(split), *(_cell(row, name) for name in spans)] for split, row in long_term.items()],
        )
    ]
    rows = []
    for split, row in short_term.items():
        for length in sorted({length for lengths in row.values() for length in lengths}, key=int):
            rows.append([label(split), length, *(_cell(row.get(name, {}), length) for name in spans[:-1])])
    if rows:
        header = ["parameters", "snapshots", *(_INTERVALS[name] for name in spans[:-1])]
        tables.append(TextTable("Short term: mean relative error of windows, each encoded afresh", header, rows))
    return tables


def notes(metrics: dict[str, Any]) -> list[str]:
    lines = []
    if metrics["intervals"]["train_until"] is not None:
        lines.append("T1 = {train_until:.6g}, T2 = {validate_until:.6g}.".format(**metrics["intervals"]))
    if zeros := sum(metrics["zero_snapshots"].values()):
        lines.append(f"{zeros} snapshots are zero everywhere. They have no relative error and are left out.")
    return lines


def _cell(row: dict[str, float | None], key: str) -> str:
    if key not in row:
        return "-"
    return "not finite" if row[key] is None else f"{row[key]:.2e}"
