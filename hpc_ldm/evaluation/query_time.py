"""A query's time beside the solver's, on one thread."""

import timeit
from collections.abc import Callable

import torch
from threadpoolctl import threadpool_limits

from hpc_ldm.config.schema import ProblemSettings
from hpc_ldm.data.trajectory import Excerpt
from hpc_ldm.fom.problems import PROBLEMS
from hpc_ldm.fom.solver import Solver
from hpc_ldm.model.surrogate import Surrogate

_MOST_SOLVED_VALUES = 10**7  # A larger solve would hold the report up for minutes.


def query_seconds(model: Surrogate, one: Excerpt, problem: ProblemSettings | None) -> dict[str, float]:
    """The best of three. The solver is SciPy's, the faster of ours. A dataset never makes us run a user's file."""
    calls: dict[str, Callable[[], object]] = {
        "every_snapshot": lambda: model.predict(one.u[0], one.t, one.mu, inputs=one.inputs),
        "final_state": lambda: model.predict(one.u[0], one.t[[0, -1]], one.mu),
    }
    if one.signal:  # The inputs need all the times.
        calls["final_state"] = lambda: model.decode(model.latent(one.u[0], one.t, one.mu, inputs=one.inputs)[-1])
    if problem and problem.name in PROBLEMS and one.u.size <= _MOST_SOLVED_VALUES:
        solver = Solver(PROBLEMS[problem.name], problem, "scipy")
        calls["solver"] = lambda: solver.solve(one.mu)
    threads = torch.get_num_threads()
    try:
        with threadpool_limits(1, user_api="blas"):
            torch.set_num_threads(1)
            return {name: min(timeit.repeat(call, number=1, repeat=3)) for name, call in calls.items()}
    finally:
        torch.set_num_threads(threads)
