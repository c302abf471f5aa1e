"""The README's figures, read from the docs' generated tables."""

import re
from collections.abc import Iterable
from operator import itemgetter

from benchmarks.page import DOCS, read_cells, read_table

_NUMBER = r"\d[\d,]*(?:\.\d+)?(?:e[+-]\d+)?"


def _rows(page: str, name: str, index: int = 0) -> dict[str, list[str]]:
    return read_table(DOCS / f"{page}.md", name, index)[1]


def _numbers(cell: str) -> list[float]:
    return [float(number.replace(",", "")) for number in re.findall(_NUMBER, cell)]


def _span(values: Iterable[float]) -> str:
    ordered = sorted(values)
    return f"{ordered[0]:g} to {ordered[-1]:g}"


def _scoreboard() -> str:
    rows = _rows("results", "scoreboard")
    losses = {name: cells[0].partition("a loss, ")[2].rstrip("*") for name, cells in rows.items() if "loss" in cells[0]}
    lost = ", ".join(f"`{name}` ({ratio})" for name, ratio in losses.items())
    return (
        f"hpc-ldm has the smallest error on {len(rows) - len(losses)} of the "
        f"[scoreboard's](docs/results.md#scoreboard) {len(rows)} problems, beside operator inference, DMD, POD with a "
        "Gaussian process and APEBench's networks. It gets no config, except a budget of 30 minutes on one. "
        f"It loses {lost or 'none'}."
    )


def _paper() -> str:
    names = ("burgers", "adr")
    rows = [row for name in names for index in (0, 1) for row in read_cells(DOCS / "results.md", name, index)[1]]
    cells = [cell for row in rows for cell in row if "(" in cell]
    beaten = sum("missed" not in cell for cell in cells)
    burgers, adr = (_numbers(_rows("results", name)["interp"][-1]) for name in names)
    untold = sum(int(row[0].split()[0]) for row in _rows("results", "untold").values())
    return (
        f"The shipped models beat {beaten} of the paper's {len(cells)} [errors](docs/results.md#the-papers-problems), "
        f"and `train` with no config but 30 minutes beats {untold}. At unseen parameters, over all times, the shipped "
        f"ones have {burgers[0]:.1e} against {burgers[1]:.1e} (Burgers), and {adr[0]:.1e} against {adr[1]:.1e} "
        "(advection-diffusion-reaction)."
    )


def _estimates() -> str:
    rows = _rows("trust", "estimates")
    inside = [_numbers(cells[1]) for cells in rows.values()]
    outside = [_numbers(cell)[0] for cells in rows.values() for cell in cells[2:4] if cell]
    return (
        f"On {len(rows)} models, the [error estimate](docs/trust.md#figures) at the level 0.9 covers "
        f"{_span(map(itemgetter(0), inside))} % of test snapshots, and its median is "
        f"{_span(map(itemgetter(1), inside))} times the true error. Beyond the trained times and parameters it covers "
        f"{_span(outside)} %."
    )


def _large() -> str:
    _, error, seconds, memory = _rows("results", "large")["a million nodes, no config"]
    return (
        "A [mesh of a million nodes](docs/results.md#large-meshes) with 2000 snapshots trains to an error of "
        f"{error.split()[0]} in {seconds} s of one core and {memory} GiB."
    )


def _queries() -> str:
    rows = _rows("performance", "query")
    burgers, adr = (rows[f"{name}, the middle"] for name in ("Burgers", "ADR"))
    return (
        f"A [query](docs/performance.md#queries) for 1001 snapshots of the shipped models takes {burgers[1]} and "
        f"{adr[1]} ms, which is {burgers[2]} and {adr[2]} as fast as our own fastest solver on those small meshes."
    )


def _kernel() -> str:
    ratios = [_numbers(cell)[0] for cell in _rows("performance", "rollout", 1)["over the fastest peer"][:4]]
    return (
        f"The [fused Runge-Kutta kernel](docs/performance.md#runge-kutta-rollout) is {_span(ratios[:2])} times as "
        f"fast as the fastest of torchdiffeq, torchode, diffrax and `jax.lax.scan`, and {_span(ratios[2:])} times "
        "with its backward pass."
    )


def headline() -> str:
    return "\n".join(f"- {line()}" for line in (_scoreboard, _paper, _estimates, _large, _queries, _kernel))
