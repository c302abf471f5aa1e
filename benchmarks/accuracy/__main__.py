import argparse
import warnings
from pathlib import Path

from benchmarks.accuracy import advice, shipped, short_runs, untold, variants
from benchmarks.page import DOCS, rewrite
from hpc_ldm.cli.printing import start_logging

PAGE = DOCS / "results.md"
SECTIONS = {
    "burgers": lambda lab: shipped.tables(lab, "burgers"),
    "adr": lambda lab: shipped.tables(lab, "adr"),
    "models": shipped.models,
    "targets": shipped.targets,
    "untold": untold.untold,
    "recipes": variants.recipes,
    "encoding": variants.encoding,
    "schemes": variants.schemes,
    "advice": advice.advice,
}


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.accuracy", description="Rewrites docs/results.md. What is done already is kept."
    )
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"only these: {', '.join(SECTIONS)}")
    parser.add_argument("--data", type=Path, default=Path("data"), help="holds, or gets, burgers/ and adr/")
    parser.add_argument("--out", type=Path, default=Path("runs/accuracy"), help="for the runs and reports")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no section {unknown.pop()!r}: choose from {', '.join(SECTIONS)}")
    start_logging(leads=True)
    warnings.filterwarnings("ignore", ".*which the model was trained on")
    lab = short_runs.Lab(options.data, options.out)
    for name in options.sections or SECTIONS:
        rewrite(PAGE, {name: SECTIONS[name](lab)})


if __name__ == "__main__":
    main()
