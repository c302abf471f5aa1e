import argparse
import warnings
from pathlib import Path

from benchmarks.page import DOCS, rewrite
from benchmarks.scoreboard.board import OURS, Board
from benchmarks.scoreboard.cases import CASES
from benchmarks.scoreboard.rows import merged_table, row
from hpc_ldm.cli.printing import start_logging


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.scoreboard",
        description="Runs the cases and rewrites their rows in docs/results.md. What is done already is kept.",
    )
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"only these: {', '.join(CASES)}")
    parser.add_argument("--published", type=Path, help="holds burgers_shock.mat, euler.npy, cylinder/ and heat/")
    parser.add_argument("--data", type=Path, default=Path("data"), help="holds, or gets, the paper's adr/")
    parser.add_argument("--out", type=Path, default=Path("runs/scoreboard"), help="for datasets, models and results")
    parser.add_argument("--page", type=Path, default=DOCS / "results.md", help="the page that has the table")
    parser.add_argument("--only", choices=(OURS, "peers"), help="fit only these")
    parser.add_argument("--again", action="store_true", help="remove our models of these cases, and train new ones")
    parser.add_argument("--set", action="append", default=[], help="a setting of ours; the table is then only printed")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"no case {unknown.pop()!r}: choose from {', '.join(CASES)}")
    if options.published and not options.published.is_dir():
        parser.error(f"--published {options.published} is not a folder")
    start_logging(leads=True)
    warnings.filterwarnings("ignore", ".*which the model was trained on")
    board = Board(options.out, options.data, options.published, options.set)
    chosen = options.cases or list(CASES)
    for name in chosen if options.again else ():
        board.forget_ours(name)
    for name in chosen:
        case = CASES[name]
        board.run(name, case, {OURS: [OURS], "peers": [*case.peers], None: [*case.peers, OURS]}[options.only])
        results = board.results(name, case)
        cells = row(name, case, results)
        if cells and results[OURS]["settings"]:
            print(merged_table({name: cells}, ""))
        elif cells:
            rows = dict.fromkeys(CASES) | {name: cells}
            rewrite(options.page, {"scoreboard": merged_table(rows, options.page.read_text())})


if __name__ == "__main__":
    main()
