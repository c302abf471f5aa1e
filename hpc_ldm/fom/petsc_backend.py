"""PETSc's KSP and SNES. The defaults are direct solves; PETSC_OPTIONS overrides them."""

from functools import partial
from typing import Any

import numpy as np
import petsc4py
from mpi4py import MPI  # It comes before PETSc, so that both use the MPI library that mpi4py finds.

from hpc_ldm.errors import HpcLdmError
from hpc_ldm.fom.assembly import Assembly, BackwardEulerStep
from hpc_ldm.fom.backend import STAGNATION, Factors, NotConvergedError

# Our own command line is not PETSc's. Its SIGTERM handler would print a crash report when a job ends.
petsc4py.init(["hpc-ldm", "-no_signal_handler"], comm=MPI.COMM_SELF)
from petsc4py import PETSc as PETSc  # noqa: E402

_LINEAR_TOLERANCE = 1e-12  # It matters only when PETSC_OPTIONS asks for an iterative method.


class PetscBackend:
    """The solver back end on PETSc, for one rank."""

    def __init__(self, assembly: Assembly) -> None:
        self._size = assembly.size
        self._pattern = (assembly.row_starts.astype(PETSc.IntType), assembly.columns.astype(PETSc.IntType))
        self._tridiagonal = bool((assembly.rows - assembly.columns).max() == 1)
        self._set_up(self._new_matrix(assembly.mass.data))

    def factorise(self, entries: np.ndarray) -> Factors:
        ksp = PETSc.KSP().create(comm=PETSc.COMM_SELF)
        ksp.setOperators(self._new_matrix(entries))
        self._configure(ksp, ksp)
        ksp.setUp()
        direct = ksp.getPC().getType() == "lu"
        stored = len(entries) + (ksp.getPC().getFactorMatrix().getInfo()["nz_used"] if direct else 2 * len(entries))
        return Factors(partial(self._solve, ksp), int(12 * stored))

    def newton(self, step: BackwardEulerStep, guess: np.ndarray, tolerance: float, max_iterations: int) -> np.ndarray:
        def residual(snes: Any, x: Any, out: Any) -> None:
            self._put(out, step.residual(self._get(x)))

        def jacobian(snes: Any, x: Any, matrix: Any, preconditioner: Any) -> None:
            self._fill(preconditioner, step.jacobian(self._get(x)))
            if matrix != preconditioner:
                matrix.assemble()

        snes = self._snes
        options = PETSc.Options()
        snes.setFunction(residual, self._right)
        snes.setJacobian(jacobian, self._matrix)
        self._put(self._right, step.right_hand_side)
        snes.setTolerances(
            rtol=options.getReal("snes_rtol", tolerance),
            atol=options.getReal("snes_atol", tolerance * self._right.norm() + 1e-300),
            stol=options.getReal("snes_stol", STAGNATION),
            max_it=options.getInt("snes_max_it", max_iterations),
        )
        self._put(self._solution, guess)
        snes.solve(None, self._solution)
        _check(snes, "SNES")
        return self._get(self._solution)

    def _set_up(self, matrix: Any) -> None:
        self._matrix = matrix
        self._solution, self._right = matrix.createVecs()
        self._snes = PETSc.SNES().create(comm=matrix.getComm())
        self._snes.getLineSearch().setType("bt")
        self._configure(self._snes, self._snes.getKSP())

    def _solve(self, ksp: Any, b: np.ndarray) -> np.ndarray:
        self._put(self._right, b)
        ksp.solve(self._right, self._solution)
        _check(ksp, "KSP")
        return self._get(self._solution)

    def _new_matrix(self, entries: np.ndarray) -> Any:
        return PETSc.Mat().createAIJ((self._size, self._size), csr=(*self._pattern, entries), comm=PETSc.COMM_SELF)

    def _configure(self, solver: Any, ksp: Any) -> None:
        self._choose_method(ksp)
        try:
            solver.setFromOptions()
        except PETSc.Error as error:
            raise HpcLdmError(f"PETSc refuses PETSC_OPTIONS: {str(error).splitlines()[-1]}") from error

    # A solve over several ranks replaces these four.
    def _choose_method(self, ksp: Any) -> None:
        if not PETSc.Options().hasName("pc_type"):  # One application of any other would not solve the system.
            ksp.setType("preonly")
        ksp.setTolerances(rtol=_LINEAR_TOLERANCE)
        ksp.getPC().setType("lu")
        ksp.getPC().setFactorOrdering("natural" if self._tridiagonal else "nd")

    def _fill(self, matrix: Any, entries: np.ndarray) -> None:
        matrix.setValuesCSR(*self._pattern, entries)
        matrix.assemble()

    def _put(self, vector: Any, values: np.ndarray) -> None:
        vector.array[:] = values

    def _get(self, vector: Any) -> np.ndarray:
        return vector.array_r.copy()


def _check(solver: Any, kind: str) -> None:
    reason = solver.getConvergedReason()
    if reason <= 0:
        names = {value: name for name, value in vars(type(solver).ConvergedReason).items() if name.isupper()}
        raise NotConvergedError(f"PETSc's {kind} ended with {names.get(reason, reason)}")
