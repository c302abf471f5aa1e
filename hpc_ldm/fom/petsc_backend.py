"""PETSc's KSP and SNES. The defaults are direct solves; PETSC_OPTIONS overrides them."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import petsc4py
from mpi4py import MPI  # It comes before PETSc, so that both use the MPI library that mpi4py finds.

from hpc_ldm.errors import HpcLdmError
from hpc_ldm.fom.assembly import Assembly
from hpc_ldm.fom.backend import STAGNATION, Factors, NonlinearSystem, NotConvergedError, Root
from hpc_ldm.fom.failures import SimulationError

# Our own command line is not PETSc's. Its SIGTERM handler would print a crash report when a job ends.
petsc4py.init(["hpc-ldm", "-no_signal_handler"], comm=MPI.COMM_SELF)
from petsc4py import PETSc as PETSc  # noqa: E402

ZERO_PIVOT = 1e-100  # PETSc's own threshold takes the smallest cells of a graded mesh for zeros.
_LINEAR_TOLERANCE = 1e-12  # It matters only when PETSC_OPTIONS asks for an iterative method.


@contextmanager
def explained_errors() -> Iterator[None]:
    """Tells PETSc's errors without a traceback. What a callback has raised comes out as it was."""
    try:
        yield
    except PETSc.Error as error:
        if error.__cause__:
            raise error.__cause__ from None
        if not (options := os.environ.get("PETSC_OPTIONS")):
            raise
        lines = [line.partition("] ")[2] for line in str(error).splitlines()[1:] if "() at " not in line]
        raise HpcLdmError(
            f"PETSc refuses PETSC_OPTIONS={options!r}: {'. '.join(line.rstrip('.') for line in lines)}. Change or "
            "unset it. With --ranks-per-solve, `-pc_type bjacobi` or `asm` applies ILU on each rank."
        ) from error


class PetscBackend:
    """The solver back end on PETSc, for one rank."""

    def __init__(self, assembly: Assembly) -> None:
        self._size = assembly.size
        self._pattern = (assembly.row_starts.astype(PETSc.IntType), assembly.columns.astype(PETSc.IntType))
        self._tridiagonal = bool((assembly.rows - assembly.columns).max() == 1)
        with explained_errors():
            self._set_up(self._new_matrix(assembly.mass.data))

    def factorise(self, entries: np.ndarray) -> Factors:
        ksp = PETSc.KSP().create(comm=PETSc.COMM_SELF)
        ksp.setOperators(self._new_matrix(entries))
        with explained_errors():
            self._configure(ksp, ksp)
            ksp.setUp()
        direct = ksp.getPC().getType() == "lu"
        stored = len(entries) + (ksp.getPC().getFactorMatrix().getInfo()["nz_used"] if direct else 2 * len(entries))
        return Factors(partial(self._solve, ksp), int(12 * stored))

    def newton(self, step: NonlinearSystem, guess: np.ndarray, tolerance: float, max_iterations: int) -> Root:
        # An exception would leave PETSc's vectors locked. So a failure ends the solve through NaN, and is raised then.
        failures: list[SimulationError] = []

        def residual(snes: Any, x: Any, out: Any) -> None:
            try:
                values = step.residual(self._get(x))
            except SimulationError as error:
                failures.append(error)
            self._put(out, np.full_like(guess, np.nan) if failures else values)

        def jacobian(snes: Any, x: Any, matrix: Any, preconditioner: Any) -> None:
            try:
                self._fill(preconditioner, step.jacobian(self._get(x)))
            except SimulationError as error:
                failures.append(error)
                preconditioner.assemble()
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
        with explained_errors():
            snes.solve(None, self._solution)
        if failures:
            raise failures[0]
        x = self._get(self._solution)
        _check(snes, "SNES", x)
        has_fallen = snes.getConvergedReason() == PETSc.SNES.ConvergedReason.CONVERGED_FNORM_RELATIVE
        return Root(x, has_fallen and not options.hasName("snes_rtol"))

    def _set_up(self, matrix: Any) -> None:
        self._matrix = matrix
        self._solution, self._right = matrix.createVecs()
        self._snes = PETSc.SNES().create(comm=matrix.getComm())
        self._snes.getLineSearch().setType("bt")
        self._configure(self._snes, self._snes.getKSP())

    def _solve(self, ksp: Any, b: np.ndarray) -> np.ndarray:
        self._put(self._right, b)
        with explained_errors():
            ksp.solve(self._right, self._solution)
        _check(ksp, "KSP")
        return self._get(self._solution)

    def _new_matrix(self, entries: np.ndarray) -> Any:
        return PETSc.Mat().createAIJ((self._size, self._size), csr=(*self._pattern, entries), comm=PETSc.COMM_SELF)

    def _configure(self, solver: Any, ksp: Any) -> None:
        self._choose_method(ksp)
        solver.setFromOptions()

    # The iterative back end replaces these four.
    def _choose_method(self, ksp: Any) -> None:
        if not PETSc.Options().hasName("pc_type"):  # One application of any other would not solve the system.
            ksp.setType("preonly")
        ksp.setTolerances(rtol=_LINEAR_TOLERANCE)
        ksp.getPC().setType("lu")
        ksp.getPC().setFactorOrdering("natural" if self._tridiagonal else "nd")
        ksp.getPC().setFactorPivot(zeropivot=ZERO_PIVOT)

    def _fill(self, matrix: Any, entries: np.ndarray) -> None:
        matrix.setValuesCSR(*self._pattern, entries)
        matrix.assemble()

    def _put(self, vector: Any, values: np.ndarray) -> None:
        vector.array[:] = values

    def _get(self, vector: Any) -> np.ndarray:
        return vector.array_r.copy()


def _check(solver: Any, kind: str, last: np.ndarray | None = None) -> None:
    reason = solver.getConvergedReason()
    if reason <= 0:
        names = {value: name for name, value in vars(type(solver).ConvergedReason).items() if name.isupper()}
        raise NotConvergedError(f"PETSc's {kind} ended with {names.get(reason, reason)}", last)
