"""Heat in a cube of tetrahedra, alone and over two ranks. Each contender is this module, under mpiexec."""

import json
import resource
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hpc_ldm import Problem
from hpc_ldm.config.schema import ProblemSettings
from hpc_ldm.fom.mesh import box_mesh
from hpc_ldm.fom.solver import Solver

if TYPE_CHECKING:
    from benchmarks.timing import Bench

CONTENDERS = {
    "SciPy's BiCGStab, one rank": ("scipy", 1),
    "PETSc's multigrid, one rank": ("petsc", 1),
    "PETSc's multigrid, `--ranks-per-solve 2`": ("petsc", 2),
}


class Cube(Problem):
    """Two materials, a side whose temperature rises, and cooling on the others."""

    parameters = ("contrast",)
    linear = True

    def initial(self, x: np.ndarray) -> np.ndarray:
        return np.zeros_like(x[:1])

    def residual(self, u: np.ndarray, t: float) -> np.ndarray:
        return np.where(self.elements.centres[2] > 0.5, self.mu[0], 1) * self.elements.weak_diffusion(u)

    def dirichlet(self, x: np.ndarray, t: float) -> np.ndarray:
        return np.where(x[0] == 0, np.sin(t), np.nan)

    def flux(self, u: np.ndarray, x: np.ndarray, t: float) -> np.ndarray:
        return 2 * u


def shaken_cube(side: int) -> tuple[np.ndarray, np.ndarray]:
    """Moves each inner node of a grid by up to a fifth of its spacing. The solver takes it as any user's mesh."""
    points, cells = box_mesh([(0, 1)] * 3, [side] * 3)
    shifts = np.random.default_rng(0).uniform(-0.2, 0.2, points.shape) / (side - 1)
    return np.where((points > 0) & (points < 1), points + shifts, points).T, cells.T


def solve(library: str, side: str, steps: str, out: str) -> None:
    from mpi4py import MPI

    world = MPI.COMM_WORLD.Dup()  # As in `generate`. MPI cannot end while PETSc has objects on the world itself.
    Cube.mesh = shaken_cube(int(side))
    settings = ProblemSettings(name="tetrahedra.py:Cube", steps=int(steps), final_time=1.0, scheme="bdf2")
    started = time.perf_counter()
    solver = Solver(Cube, settings, library, world if world.size > 1 else None)
    world.Barrier()
    prepared = time.perf_counter()
    u = solver.solve(np.array([10.0]), np.float64).u
    measures = {
        "set-up": prepared - started,
        "solve": time.perf_counter() - prepared,
        "entries": world.allreduce(len(solver.discretisation.assembly.rows), MPI.MAX),
        "memory": world.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, MPI.MAX),
    }
    if world.rank == 0:
        print("measures:", json.dumps(measures))
        np.save(out, u)


def run(bench: "Bench") -> Iterator[str]:
    # These load torch, which would add to each contender's memory.
    from benchmarks.jobs import mpiexec, output_of
    from benchmarks.page import table
    from benchmarks.timing import require_agreement, times

    side, steps = bench.size((47, 50), (4, 2))
    contenders = dict(list(CONTENDERS.items())[bench.size(0, 1) :])
    with tempfile.TemporaryDirectory() as folder:
        paths = {name: Path(folder, f"{index}.npy") for index, name in enumerate(contenders)}

        def measured(name: str, library: str, ranks: int) -> dict[str, float]:
            output = output_of(*mpiexec(ranks), sys.executable, "-m", __name__, library, side, steps, paths[name])
            return json.loads(output.partition("measures:")[2].splitlines()[0])

        turns = [{name: measured(name, *how) for name, how in contenders.items()} for _ in range(bench.size(3, 1))]
        first, *others = map(np.load, paths.values())
    require_agreement("A solution", others, [first] * len(others), tolerance=1e-8)
    medians = {name: {key: np.median([turn[name][key] for turn in turns]) for key in turns[0][name]} for name in paths}
    alone, *_, shared = medians.values()
    rows = (
        [
            name,
            f"{own['set-up']:.1f}",
            f"{own['solve']:.1f}",
            times(own["solve"] / shared["solve"]),
            f"{own['entries'] / alone['entries']:.0%}",
            f"{own['memory']:,.0f}",
        ]
        for name, own in medians.items()
    )
    header = ["set-up, s", "solve, s", "over two ranks' time", "a rank's share of the matrix", "a rank's MiB"]
    yield table([f"{side**3:,} nodes, {steps} steps", *header], rows)


if __name__ == "__main__":
    solve(*sys.argv[1:])
