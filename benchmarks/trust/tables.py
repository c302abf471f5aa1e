"""The tables of docs/trust.md. A figure that misses its aim is bold."""

from collections.abc import Sequence

from benchmarks.page import table
from benchmarks.timing import Bench
from benchmarks.trust.cost import MOST_QUERIES, queries_an_estimate
from benchmarks.trust.coverage import AIMS, LARGEST_RATIO, sensor_coverage, snapshot_coverage
from benchmarks.trust.growing import SIMULATIONS, Growth, Outcome
from benchmarks.trust.states import MOST_FALSE_ALARMS, missed_and_false
from benchmarks.trust.subjects import Subject

_HEADER = ("model", "kind", *AIMS, "sensors, peaks", "queries", "missed, false warnings")


def estimate_row(name: str, subject: Subject, bench: Bench) -> list[str]:
    cells = dict.fromkeys(AIMS, "")
    for key, (share, ratio) in snapshot_coverage(subject).items():
        cells[key] = (
            f"{_marked(f'{share:.0%}', share >= AIMS[key])}, {_marked(f'{ratio:.1f}x', ratio <= LARGEST_RATIO)}"
        )
    missed, false = missed_and_false(subject)
    return [
        name,
        subject.model.info.kind,
        *cells.values(),
        ", ".join(f"{one.share:.0%}" for one in sensor_coverage(subject).values()),
        ", ".join(_marked(f"{cost:.1f}", cost <= MOST_QUERIES) for cost in queries_an_estimate(subject, bench)),
        f"{_marked(' and '.join(missed) or '0', not missed)}, {_marked(f'{false:.1%}', false <= MOST_FALSE_ALARMS)}",
    ]


def estimates(rows: Sequence[Sequence[str]]) -> str:
    return table(_HEADER, ([*row, *[""] * (len(_HEADER) - len(row))] for row in rows))


def growing(seeds: Sequence[Growth]) -> str:
    def cell(error: float, outcome: Outcome) -> str:
        return f"{error:.2e} ({outcome.steps} steps, {outcome.seconds:.0f} s)"

    columns = []
    for growth in seeds:
        chosen, spaced = growth.chosen_and_spaced()
        continued, fresh = growth.continued_and_fresh()
        largest = chosen.largest / spaced.largest
        mean = continued.mean / fresh.mean
        columns.append(
            {
                f"{SIMULATIONS} chosen: largest error": cell(chosen.largest, chosen),
                f"{SIMULATIONS} equally spaced": cell(spaced.largest, spaced),
                "their ratio (aim 0.5)": _marked(f"{largest:.2f}", largest <= 0.5),
                "the ratio of their mean errors": f"{chosen.mean / spaced.mean:.2f}",
                "`--from`: mean error": cell(continued.mean, continued),
                "a fresh run": cell(fresh.mean, fresh),
                "their ratio (aim 1)": _marked(f"{mean:.2f}", mean <= 1),
            }
        )
    header = ["", *(f"seed {growth.seed}" for growth in seeds)]
    return table(header, ([name, *(column[name] for column in columns)] for name in columns[0]))


def _marked(text: str, is_met: bool) -> str:
    return text if is_met else f"**{text}**"
