"""One ADR solve on a fine mesh, alone and over two ranks. Each contender is this module, under mpiexec."""

import re
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.jobs import medians, mpiexec, output_of
from benchmarks.page import table
from benchmarks.timing import Bench, ms, times
from hpc_ldm.config.loading import load_config
from hpc_ldm.fom.problems import PROBLEMS
from hpc_ldm.fom.solver import Solver

CONTENDERS = {
    "PETSc's LU, one rank (the default)": ("petsc", 1),
    "SciPy's LU, one rank": ("scipy", 1),
    "multigrid, one rank": ("shared", 1),
    "multigrid, `--ranks-per-solve 2`": ("shared", 2),
}


def solve(method: str, nodes: str, steps: str, out: str) -> None:
    from mpi4py import MPI

    preset = load_config("adr").problem
    sizes = {"nodes": int(nodes), "steps": int(steps), "final_time": preset.final_time * int(steps) / preset.steps}
    # A group is a copy, as in `generate`. MPI cannot end while PETSc has objects on the world itself.
    library, group = ("petsc", MPI.COMM_WORLD.Dup()) if method == "shared" else (method, None)
    solver = Solver(PROBLEMS["adr"], preset.model_copy(update=sizes), library, group)
    started = time.perf_counter()
    u = solver.solve(np.array([0.035, 0.5, 0.5]), np.float64).u
    if MPI.COMM_WORLD.rank == 0:
        print(f"seconds: {(time.perf_counter() - started) / int(steps)}")
        np.save(out, u)


def run(bench: Bench) -> Iterator[str]:
    nodes, steps = bench.size((128, 60), (8, 2))
    contenders = list(CONTENDERS.items())[:: bench.size(1, 3)]
    with tempfile.TemporaryDirectory() as folder:
        paths = {name: Path(folder, f"{index}.npy") for index, (name, _) in enumerate(contenders)}

        def seconds_of(name: str, method: str, ranks: int) -> float:
            output = output_of(*mpiexec(ranks), sys.executable, "-m", __name__, method, nodes, steps, paths[name])
            return float(re.search(r"seconds: (\S+)", output)[1])

        seconds = medians(bench, {name: partial(seconds_of, name, *how) for name, how in contenders})
        solutions = [np.load(path) for path in paths.values()]
    differences = [np.linalg.norm(u - solutions[0]) / np.linalg.norm(u) for u in solutions]
    if not max(differences) < 1e-8:
        raise SystemExit(f"The solutions differ by {max(differences):.1e}, so their times would mean nothing.")
    *_, shared = seconds.values()
    rows = (
        [name, ms(value), times(value / shared), f"{difference:.0e}" if difference else ""]
        for (name, value), difference in zip(seconds.items(), differences, strict=True)
    )
    yield table([f"{nodes} x {nodes} nodes", "ms a time step", "over two ranks' time", "differs from LU by"], rows)


if __name__ == "__main__":
    solve(*sys.argv[1:])
