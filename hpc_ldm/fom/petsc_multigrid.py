"""PETSc's iterative solvers, for a mesh that ranks share or that is too large to factorise."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from hpc_ldm.fom.assembly import Assembly
from hpc_ldm.fom.backend import Factors, NonlinearSystem, NotConvergedError, Root
from hpc_ldm.fom.part import Part
from hpc_ldm.fom.petsc_backend import ZERO_PIVOT, PETSc, PetscBackend, explained_errors

_MOST_MULTIGRID_ITERATIONS = 100
_SCHWARZ_PREFIX = "schwarz_"
_SCHWARZ = {
    "ksp_gmres_restart": 200,
    "ksp_max_it": 2000,
    "pc_type": "asm",
    "pc_asm_overlap": 2,
    "sub_pc_type": "lu",
    "sub_pc_factor_zeropivot": ZERO_PIVOT,
}
_SLACK = 100  # The true residual may be so many times the tolerance.
_Result = TypeVar("_Result")


class MultigridBackend(PetscBackend):
    """GMRES with algebraic multigrid. One solver serves all steps, so the coarse grids are found once.

    Multigrid fails on some systems, such as waves with long steps. Additive Schwarz with exact blocks then takes over.
    """

    def __init__(self, assembly: Assembly, part: Part, tolerance: float) -> None:
        communicator = part.communicator or PETSc.COMM_SELF
        PETSc.garbage_cleanup(communicator)  # Objects of several ranks are freed only together.
        self._assembly = assembly
        self._part = part
        self._tolerance = tolerance
        self._is_default = not any(map(PETSc.Options().hasName, ("pc_type", "ksp_rtol", "ksp_atol", "ksp_max_it")))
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
        """Checks each row's true residual. GMRES tests the preconditioned one, which a poor preconditioner can fake."""
        matrix = self._assembly.matrix(entries)
        row_sizes = np.bincount(self._assembly.rows, np.abs(entries))

        def solve(b: np.ndarray) -> np.ndarray:
            if entries is not self._filled:  # Filling the matrix would set the preconditioner up again.
                self._fill(self._matrix, entries)
            x = self._solve(self._ksp, b)
            error, size = (self._part.field_sizes(values).max() for values in ((matrix @ x - b) / row_sizes, x))
            if self._is_default and error > _SLACK * self._tolerance * size:
                raise NotConvergedError(f"PETSc's KSP left a relative residual of {error / size:.1e}")
            return x

        return Factors(lambda b: self._with_fallback(partial(solve, b), self._ksp), self._entries_bytes)

    def newton(self, step: NonlinearSystem, guess: np.ndarray, tolerance: float, max_iterations: int) -> Root:
        solve = partial(super().newton, step, guess, tolerance, max_iterations)
        return self._with_fallback(solve, self._snes.getKSP())

    def _with_fallback(self, solve: Callable[[], _Result], ksp: Any) -> _Result:
        try:
            return solve()
        except NotConvergedError:
            if not self._is_default or ksp.getOptionsPrefix() == _SCHWARZ_PREFIX:
                raise
        options = PETSc.Options(_SCHWARZ_PREFIX)
        for name, value in _SCHWARZ.items():
            if not options.hasName(name):
                options[name] = value
        with explained_errors():
            ksp.setOptionsPrefix(_SCHWARZ_PREFIX)
            ksp.setFromOptions()
        return solve()

    def _choose_method(self, ksp: Any) -> None:
        ksp.setType("gmres")
        ksp.setTolerances(rtol=self._tolerance, max_it=_MOST_MULTIGRID_ITERATIONS if self._is_default else None)
        ksp.getPC().setType("gamg")

    def _fill(self, matrix: Any, entries: np.ndarray) -> None:
        matrix.setValuesCOO(entries[self._own_entries])
        self._filled = entries

    def _put(self, vector: Any, values: np.ndarray) -> None:
        vector.array[:] = values[self._is_own]

    def _get(self, vector: Any) -> np.ndarray:
        self._scatter.scatter(vector, self._ghosted)
        return self._ghosted.array_r.copy()
