"""`predict` beside our fastest full-order solver, both on one core, at the middle of the training range."""

from collections.abc import Iterator
from functools import partial

from benchmarks.cases import NAMES, case_of
from benchmarks.page import table
from benchmarks.solvers import LIBRARIES
from benchmarks.timing import Bench, ms, one_core, times
from hpc_ldm.model.surrogate import Surrogate


def run(bench: Bench) -> Iterator[str]:
    rows = []
    for preset, name in NAMES.items():
        case = case_of(bench, preset)
        model = Surrogate(case.model("cpu").requires_grad_(False), _warns=False)
        one = case.trajectory
        (mu,) = case.parameters(1)
        calls = {library: partial(case.solver(library).solve, mu) for library in LIBRARIES}
        calls["all"] = partial(model.predict, one.u[0], one.t, mu)
        calls["final"] = partial(model.predict, one.u[0], one.t[[0, -1]], mu)
        with one_core():
            seconds = {key: timing.median for key, timing in bench.race(calls, rounds=9).items()}
        solver = min(seconds[library] for library in LIBRARIES)
        for key, label, aim in (("all", "every snapshot", "10x"), ("final", "the final state", "50x")):
            rows.append([f"{name}, {label}", ms(solver), ms(seconds[key]), times(solver / seconds[key]), aim])
    yield table(["ms", "solver", "surrogate", "ratio", "aim"], rows)
