"""PETSc's iterative solvers, for a mesh that ranks share or that is too large to factorise."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from hpc_ldm.fom.assembly import Assembly
from hpc_ldm.fom.backend import Factors, NonlinearSystem, NotConvergedError
from hpc_ldm.fom.part import Part
from hpc_ldm.fom.petsc_backend import PETSc, PetscBackend, explained_errors

_MOST_MULTIGRID_ITERATIONS = 100
_SCHWARZ_RESTART = 200


class MultigridBackend(PetscBackend):
    """GMRES with algebraic multigrid. One solver serves all steps, so the coarse grids are found once.

    Multigrid fails on some systems, such as waves with long steps. Additive Schwarz with exact blocks then takes over.
    """

    def __init__(self, assembly: Assembly, part: Part, tolerance: float) -> None:
        communicator = part.communicator or PETSc.COMM_SELF
        PETSc.garbage_cleanup(communicator)  # Objects of several ranks are freed only together.
        self._tolerance = tolerance
        self._may_switch = not PETSc.Options().hasName("pc_type")
        is_own = np.zeros((len(part.nodes), assembly.fields), bool)
        is_own[part.own] = True
        self._is_own = is_own.ravel()
        self._own_entries = self._is_own[assembly.rows]
        self._filled: np.ndarray | None = None
        self._entries_bytes = int(part.largest(np.array([8.0 * len(assembly.rows)]))[0])
        numbers = (part.numbers[:, None] * assembly.fields + np.arange(assembly.fields)).ravel().astype(PETSc.IntType)
        with explained_errors():
            matrix = PETSc.Mat().create(communicator)
            matrix.setSizes([(int(is_own.sum()), None)] * 2, bsize=assembly.fields)
            matrix.setType("aij")
            matrix.setPreallocationCOO(
                numbers[assembly.rows[self._own_entries]], numbers[assembly.columns[self._own_entries]]
            )
            self._set_up(matrix)
            self._ksp = PETSc.KSP().create(communicator)
            self._ksp.setOperators(matrix)
            self._configure(self._ksp, self._ksp)
            self._ghosted = PETSc.Vec().createSeq(assembly.size, comm=PETSc.COMM_SELF)
            wanted = PETSc.IS().createGeneral(numbers, comm=PETSc.COMM_SELF)
            self._scatter = PETSc.Scatter().create(self._solution, wanted, self._ghosted, None)

    def factorise(self, entries: np.ndarray) -> Factors:
        def solve(b: np.ndarray) -> np.ndarray:
            if entries is not self._filled:  # Filling the matrix would set the preconditioner up again.
                self._fill(self._matrix, entries)
            return self._with_fallback(partial(self._solve, self._ksp, b), self._ksp)

        return Factors(solve, self._entries_bytes)

    def newton(self, step: NonlinearSystem, guess: np.ndarray, tolerance: float, max_iterations: int) -> np.ndarray:
        solve = partial(super().newton, step, guess, tolerance, max_iterations)
        return self._with_fallback(solve, self._snes.getKSP())

    def _with_fallback(self, solve: Callable[[], np.ndarray], ksp: Any) -> np.ndarray:
        try:
            return solve()
        except NotConvergedError:
            if not self._may_switch or ksp.getConvergedReason() >= 0:
                raise
        self._may_switch = False
        with explained_errors():
            ksp.setGMRESRestart(_SCHWARZ_RESTART)
            ksp.setTolerances(max_it=PETSc.Options().getInt("ksp_max_it", 10 * _SCHWARZ_RESTART))
            schwarz = PETSc.PC().create(ksp.getComm())
            schwarz.setType("asm")
            schwarz.setOperators(self._matrix)
            ksp.setPC(schwarz)
            schwarz.setUp()
            for block in schwarz.getASMSubKSP():
                block.getPC().setType("lu")
                block.getPC().setFactorOrdering("nd")
        return solve()

    def _choose_method(self, ksp: Any) -> None:
        ksp.setType("gmres")
        if not PETSc.Options().hasName("ksp_type"):
            ksp.setPCSide(PETSc.PC.Side.RIGHT)  # The true residual is then tested, however poor the preconditioner is.
        ksp.setTolerances(rtol=self._tolerance, max_it=_MOST_MULTIGRID_ITERATIONS if self._may_switch else None)
        ksp.getPC().setType("gamg")

    def _fill(self, matrix: Any, entries: np.ndarray) -> None:
        matrix.setValuesCOO(entries[self._own_entries])
        self._filled = entries

    def _put(self, vector: Any, values: np.ndarray) -> None:
        vector.array[:] = values[self._is_own]

    def _get(self, vector: Any) -> np.ndarray:
        self._scatter.scatter(vector, self._ghosted)
        return self._ghosted.array_r.copy()
