"""The shipped models' `predict`, at their default tolerance, beside our fastest solver. Both have one core."""

import re
import statistics
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import hpc_ldm
from benchmarks.cases import NAMES, Case, case_of
from benchmarks.jobs import mpiexec, output_of
from benchmarks.page import table
from benchmarks.solvers import LIBRARIES
from benchmarks.timing import Bench, ms, one_core, require_agreement, times
from hpc_ldm.config.loading import load_config
from hpc_ldm.fom.problems import PROBLEMS
from hpc_ldm.fom.solver import Solver

AIMS = {"burgers": "30x; 75x", "adr": "15x; 50x"}


def run(bench: Bench) -> Iterator[str]:
    rows = []
    with warnings.catch_warnings(action="ignore"), one_core():
        for preset in NAMES:
            rows += _shipped(bench, preset, case_of(bench, preset))
        rows.append(_fine_mesh(bench))
    yield table(["ms", "solver", "every snapshot", "ratio", "the final state", "ratio", "aims"], rows)


def _row(label: str, solver: float, every: float, final: float, aims: str = "") -> list[str]:
    return [label, ms(solver), ms(every), times(solver / every), ms(final), times(solver / final), aims]


def _shipped(bench: Bench, preset: str, case: Case) -> Iterator[list[str]]:
    model = hpc_ldm.load(preset)
    one = case.trajectory
    sampling = case.config.sampling
    places = {"the middle": case.parameters(1)[0], "the low end": sampling.low, "the high end": sampling.high}
    queries = {
        "every": partial(model.predict, one.u[0], one.t),
        "final": partial(model.predict, one.u[0], one.t[[0, -1]]),
    }
    solvers = {library: case.solver(library).solve for library in LIBRARIES}
    solved = []
    for place, mu in list(places.items())[: bench.size(3, 1)]:
        exact = queries["every"](mu, tolerance=0)
        require_agreement("predict", queries["every"](mu)[1:], exact[1:], model.info.tolerance)
        calls = {name: partial(call, np.array(mu)) for name, call in (solvers | queries).items()}
        seconds = {key: timing.median for key, timing in bench.race(calls, 9 if not solved else 3).items()}
        solved.append(min(seconds[library] for library in LIBRARIES))
        aims = AIMS[preset] if len(solved) == 1 else ""
        yield _row(f"{NAMES[preset]}, {place}", solved[-1], seconds["every"], seconds["final"], aims)

    # The solver's time is that of a few of the batch's parameters.
    batch = np.random.default_rng(0).uniform(sampling.low, sampling.high, (bench.size(1000, 2), len(sampling.low)))
    solver = min(statistics.mean(_seconds(partial(solve, mu)) for mu in batch[:8]) for solve in solvers.values())
    every, final = (_seconds(partial(query, batch)) / len(batch) for query in queries.values())
    yield _row(f"{NAMES[preset]}, each of a batch of {len(batch):,}", solver, every, final)


def _fine_mesh(bench: Bench) -> list[str]:
    """No trained model is shipped at this size. At tolerance 0, any weights take as long, and longer than otherwise."""
    nodes, steps = bench.size((128, 1000), (8, 2))
    mu = np.array([0.035, 0.5, 0.5])
    config = load_config(
        "adr", [f"problem.nodes={nodes}", "problem.steps=10", "problem.final_time=0.31415926535897931"]
    )
    solver = Solver(PROBLEMS["adr"], config.problem, "scipy")
    runs = [solver.solve(mu * factor) for factor in (0.8, 1.2)]
    settings = config.model.model_dump(exclude_none=True) | {"widths": bench.size([32, 32, 16, 16, 16], [8])}
    with tempfile.TemporaryDirectory() as folder:
        hpc_ldm.write_dataset(Path(folder, "data"), runs)
        untrained = {"model": settings, "train": {"steps": 1, "batch_size": 1}}
        model = hpc_ldm.train(Path(folder, "data"), Path(folder, "run"), untrained, device="cpu")
        multigrid = (sys.executable, "-m", "benchmarks.shared_solve", "shared", nodes, steps, Path(folder, "u.npy"))
        solved = steps * float(re.search(r"seconds: (\S+)", output_of(*mpiexec(1), *multigrid))[1])
    t = runs[0].t[1] * np.arange(steps + 1)
    calls = {len(its): partial(model.predict, runs[0].u[0], its, mu, tolerance=0) for its in (t, t[[0, -1]])}
    every, final = (timing.median for timing in bench.race(calls, rounds=3).values())
    return _row(f"ADR on {nodes} x {nodes}, at tolerance 0", solved, every, final)


def _seconds(call: partial) -> float:
    started = time.perf_counter()
    call()
    return time.perf_counter() - started
