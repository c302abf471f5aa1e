import argparse
from importlib import import_module

import torch

from benchmarks.machine import describe_machine
from benchmarks.page import DOCS, rewrite
from benchmarks.timing import Bench
from hpc_ldm.machine import core_count

SECTIONS = ["solvers", "rollout", "decoder", "training", "scaling", "query", "latent", "batches", "modal", "sensors"]
SECTIONS += ["exported", "large_steps", "threads", "gpu", "gpu_builds", "ranks", "shared_solve", "tetrahedra"]
SECTIONS += ["streaming", "importing"]
PAGE = DOCS / "performance.md"


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks", description="A full run rewrites docs/performance.md."
    )
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"only print these: {', '.join(SECTIONS)}")
    parser.add_argument("--miniature", action="store_true", help="tiny sizes, to check that everything runs and agrees")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no section {unknown.pop()!r}: choose from {', '.join(SECTIONS)}")
    is_full = not (options.sections or options.miniature)
    if is_full and core_count() < 2:
        parser.error("the page's tables of two threads and two ranks need two cores. Name sections to print only those")
    bench = Bench(options.miniature)
    if options.miniature:
        torch.compiler.set_stance("force_eager")  # compiling takes minutes, and checks nothing of ours
    results = {"machine": describe_machine()}
    print(results["machine"])
    for name in options.sections or SECTIONS:
        results[name] = "\n\n".join(import_module(f"benchmarks.{name}").run(bench))
        print(f"\n{results[name]}", flush=True)
        # A full run is long, so one that is stopped keeps the tables that it has finished.
        if is_full:
            rewrite(PAGE, results)


if __name__ == "__main__":
    main()
