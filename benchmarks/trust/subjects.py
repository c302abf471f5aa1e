"""The models whose estimates are judged, each with exact runs that it has never seen."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

import hpc_ldm
from benchmarks.scoreboard.board import OURS, Board
from benchmarks.scoreboard.cases import CASES
from benchmarks.scoreboard.simulations import Task, head
from benchmarks.trust.wider import wider_draws
from hpc_ldm import Surrogate, Trajectory
from hpc_ldm.config.loading import load_config
from hpc_ldm.evaluation.selection import seeded_sample
from hpc_ldm.fom.plan import Plan
from hpc_ldm.fom.problems import PROBLEMS
from hpc_ldm.fom.solver import Solver

LONGER = 2.5
SHIPPED = ("burgers", "adr")
# The scoreboard's other cases have one run.
SEVERAL_TESTS = tuple(name for name in CASES if name not in ("wake", "burgers-shock", "cylinder", "euler"))
Solve = Callable[[np.ndarray], Sequence[Trajectory]]


class Probe(NamedTuple):
    """An exact run, and the initial state that a user would have of it, noise included."""

    run: Trajectory
    start: np.ndarray


@dataclass(frozen=True)
class Subject:
    """A model, its test runs, and runs in which one parameter lies outside its trained range."""

    model: Surrogate
    tests: Sequence[Probe]
    wider: Sequence[Probe]


def preset_solver(preset: str, settings: Sequence[str] = ()) -> Solve:
    problem = load_config(preset, settings).problem
    solver = Solver(PROBLEMS[problem.name], problem, "scipy")
    return lambda mu: list(map(solver.solve, mu))


def paper_subject(preset: str, model: str | Path, count: int) -> Subject:
    """Tests on a seeded sample of `interp`. The paper's runs last 2.5 times the trained time."""
    plan = Plan(load_config(preset))
    solve = preset_solver(preset)
    runs = solve(np.stack([plan.mu[number] for number in seeded_sample(plan.splits["interp"], count)]))
    return _subject(hpc_ldm.load(model), [Probe(run, run.u[0]) for run in runs], solve, count)


def task_subject(task: Task, model: Path, solve: Solve | None, count: int) -> Subject:
    """A problem that we can `solve` gets its test runs again, for longer."""
    tests = [Probe(*pair) for pair in task.tests()]
    if solve:
        longer = solve(np.stack([one.run.mu for one in tests]))
        tests = [Probe(run, one.start) for run, one in zip(longer, tests, strict=True)]
    return _subject(hpc_ldm.load(model), tests, solve, count)


def board_subject(board: Board, name: str, count: int) -> Subject | None:
    """Returns None unless the scoreboard has kept the case's model."""
    case = CASES[name]
    model = board.out / name / OURS
    if not ((model / "model.safetensors").exists() and (task := board.task(name, case))):
        return None
    if case.simulate is None:
        return paper_subject(name, model, count)
    is_solved_here = task.store.manifest.parameters and not case.file
    return task_subject(task, model, case.simulate().solve if is_solved_here else None, count)


def _subject(model: Surrogate, tests: Iterable[Probe], solve: Solve | None, count: int) -> Subject:
    first, last = model.info.times

    def cut(one: Probe) -> Probe:
        return Probe(head(one.run, np.count_nonzero(one.run.t - first <= 1.0001 * LONGER * (last - first))), one.start)

    wider = solve(wider_draws(model.info.parameters.values(), count, seed=0)) if solve else ()
    return Subject(model, list(map(cut, tests)), [cut(Probe(run, run.u[0])) for run in wider])
