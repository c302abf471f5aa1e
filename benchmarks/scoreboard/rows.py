"""The scoreboard's table."""

import math
import re
from collections.abc import Mapping, Sequence
from statistics import fmean

from benchmarks.page import table
from benchmarks.scoreboard.board import OURS, Result
from benchmarks.scoreboard.cases import Case

_HEADER = ("case", "ours", "kind, runs", "minutes, threads", "growth", "best peer", "other peers")


def row(name: str, case: Case, results: Mapping[str, Result]) -> list[str] | None:
    """Returns None until ours and a peer have a result. A case with several figures is judged by their mean."""
    figures = {peer: result["figures"] for peer, result in results.items() if peer != OURS}
    figures |= {peer: [figure] for peer, figure in case.reported.items()}
    if OURS not in results or not figures:
        return None
    ours = results[OURS]
    missing = [f"{peer}: not run" for peer in case.peers if peer not in results]
    best, *others = sorted(figures, key=lambda peer: _score(figures[peer]))
    ratio = _score(ours["figures"]) / _score(figures[best])
    return [
        name,
        f"**{_text(ours['figures'])}: a loss, {ratio:.2g}x**" if not ratio <= 1 else _text(ours["figures"]),
        f"{' or '.join(sorted({one['kind'] for one in ours['each']}))}, {len(ours['each'])}",
        f"{ours['seconds'] / 60:.1f}, {ours['threads']}",
        "" if ours["growth"] is None else f"{ours['growth']:.1f}",
        f"{best}: {_text(figures[best])}",
        "; ".join([*(f"{peer}: {_text(figures[peer])}" for peer in others), *missing]),
    ]


def merged_table(rows: Mapping[str, Sequence[str] | None], page: str) -> str:
    """A case that has no new row keeps the one that the page has, since a pass may cover only some."""

    def kept(name: str) -> Sequence[str]:
        line = re.search(rf"(?m)^\| {name} \|(.*)\|$", page)
        return [name, *map(str.strip, line[1].split("|"))] if line else [name, "not run", *[""] * (len(_HEADER) - 2)]

    return table(_HEADER, (cells or kept(name) for name, cells in rows.items()))


def _score(figures: Sequence[float]) -> float:
    mean = fmean(figures)
    return mean if math.isfinite(mean) else math.inf


def _text(figures: Sequence[float]) -> str:
    return ", ".join(f"{value:.1e}" for value in figures) if _score(figures) < 1e3 else "diverges"
