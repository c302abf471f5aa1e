import argparse
import tempfile
import warnings
from pathlib import Path

from benchmarks.page import DOCS, rewrite
from benchmarks.scoreboard.board import Board
from benchmarks.timing import Bench
from benchmarks.trust import tables
from benchmarks.trust.growing import Growth
from benchmarks.trust.subjects import SEVERAL_TESTS, SHIPPED, board_subject, paper_subject
from hpc_ldm.cli.printing import start_logging

_RUNS = 32  # A subject gets so many runs outside its ranges, and a paper's problem so many inside.
_SEEDS = 3


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.trust", description="Rewrites docs/trust.md's tables.")
    parser.add_argument("--only", choices=("estimates", "growing"), help="write only this table")
    parser.add_argument("--published", type=Path, help="holds heat/")
    parser.add_argument("--board", type=Path, default=Path("runs/scoreboard"), help="holds the scoreboard's models")
    parser.add_argument("--data", type=Path, default=Path("data"), help="holds the paper's adr/")
    options = parser.parse_args()
    start_logging(leads=False)
    warnings.filterwarnings("ignore", ".*the model was trained on")
    page = DOCS / "trust.md"
    if options.only != "growing":
        board = Board(options.board, options.data, options.published)
        bench = Bench(miniature=False)
        rows = [tables.estimate_row(f"shipped {name}", paper_subject(name, name, _RUNS), bench) for name in SHIPPED]
        for name in SEVERAL_TESTS:
            subject = board_subject(board, name, _RUNS)
            rows.append(tables.estimate_row(name, subject, bench) if subject else [name, "not run"])
        rewrite(page, {"estimates": tables.estimates(rows)})
    if options.only != "estimates":
        with tempfile.TemporaryDirectory() as folder:
            rewrite(
                page, {"growing": tables.growing([Growth(Path(folder, str(seed)), seed) for seed in range(_SEEDS)])}
            )


if __name__ == "__main__":
    main()
