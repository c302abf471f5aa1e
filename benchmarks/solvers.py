"""One full-order trajectory on one core."""

import statistics
from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.cases import NAMES, case_of
from benchmarks.page import table
from benchmarks.timing import Bench, one_core, require_agreement

TARGETS = {"burgers": 0.5, "adr": 1.2}
LIBRARIES = ("scipy", "petsc")


def run(bench: Bench) -> Iterator[str]:
    rows = []
    for preset, name in NAMES.items():
        case = case_of(bench, preset)
        parameters = [*case.parameters(5), np.array(case.config.sampling.low)]
        solvers = {library: case.solver(library) for library in LIBRARIES}
        require_agreement("PETSc", *([solver.solve(parameters[-1]).u] for solver in solvers.values()), tolerance=1e-6)
        solves = {
            (library, i): partial(solvers[library].solve, mu)
            for i, mu in enumerate(parameters)
            for library in LIBRARIES
        }
        with one_core():
            timings = bench.race(solves, rounds=3)
        means = [statistics.mean(timings[library, i].median for i in range(5)) for library in LIBRARIES]
        rows.append([f"{name}, mean over the training range", *(f"{mean:.2f}" for mean in means), TARGETS[preset]])
        rows.append([f"{name}, least diffusion", *(f"{timings[library, 5].median:.2f}" for library in LIBRARIES), ""])
    yield table(["seconds a trajectory", "SciPy", "PETSc", "target, for the faster"], rows)
