"""The embedded solver: LAPACK's band solvers, SuperLU for wide bands, BiCGStab, and a damped Newton iteration."""

from functools import cache, partial

import numpy as np
from scipy.linalg import blas, lapack
from scipy.sparse.linalg import bicgstab, splu

from hpc_ldm.fom.assembly import Assembly
from hpc_ldm.fom.backend import STAGNATION, Factors, NonlinearSystem, NotConvergedError, Root

_WIDEST_BAND = 64
_MOST_KRYLOV_ITERATIONS = 2000
_SHORTEST_UPDATE = 2.0**-10


class ScipyBackend:
    """The solver back end on SciPy. Newton's method first tries the last step's factorisation."""

    def __init__(self, assembly: Assembly) -> None:
        self._assembly = assembly
        offsets = assembly.rows - assembly.columns
        self._band = int(offsets.max())
        self._band_places = assembly.columns * (3 * self._band + 1) + 2 * self._band + offsets
        self._lagged: Factors | None = None

    def factorise(self, entries: np.ndarray) -> Factors:
        if self._band == 1 and len(entries) == 3 * self._assembly.size - 2:
            return _tridiagonal(entries)
        if self._band <= _WIDEST_BAND:
            return self._banded(entries)
        try:
            factors = splu(self._assembly.matrix(entries).tocsc(), permc_spec="MMD_AT_PLUS_A")
        except RuntimeError as error:
            raise NotConvergedError("the matrix is singular") from error
        return Factors(factors.solve, 12 * factors.nnz)

    def newton(self, step: NonlinearSystem, guess: np.ndarray, tolerance: float, max_iterations: int) -> Root:
        u = guess
        residual = step.residual(guess)
        size = blas.dnrm2(residual)
        fine = tolerance * blas.dnrm2(step.right_hand_side)
        target = max(fine, tolerance * size)
        if self._lagged and size > target:  # An earlier step's Jacobian is often good enough, and costs nothing.
            trial = u - self._lagged.solve(residual)
            trial_residual = step.residual(trial)
            if (trial_size := blas.dnrm2(trial_residual)) < size:
                u = trial
                residual = trial_residual
                size = trial_size
        for _ in range(max_iterations):
            if not np.isfinite(size):
                raise NotConvergedError("the residual is not finite")
            if size <= target:
                return Root(u, size > fine)
            self._lagged = self.factorise(step.jacobian(u))
            update = self._lagged.solve(residual)
            if blas.dnrm2(update) <= STAGNATION * blas.dnrm2(u):
                return Root(u, False)
            u, residual, size = _line_search(step, u, update, size)
        if size <= target:
            return Root(u, size > fine)
        raise NotConvergedError(
            f"after {max_iterations} Newton iterations the residual is {size:.1e}, not {target:.1e}", u
        )

    def _banded(self, entries: np.ndarray) -> Factors:
        band = self._band
        storage = np.zeros((self._assembly.size, 3 * band + 1))
        storage.ravel()[self._band_places] = entries
        lu, pivots, singular = lapack.dgbtrf(storage.T, band, band, overwrite_ab=True)
        if singular:
            raise NotConvergedError("the matrix is singular")
        if (pivots != np.arange(len(pivots))).any():
            return Factors(lambda b: lapack.dgbtrs(lu, band, band, b, pivots)[0], lu.nbytes)
        # Without row swaps a third of the storage is zeros, and the solves are bound by memory.
        lower = np.asfortranarray(lu[2 * band :])
        upper = np.asfortranarray(lu[band : 2 * band + 1])
        return Factors(lambda b: blas.dtbsv(band, upper, blas.dtbsv(band, lower, b, lower=1, diag=1)), 2 * lower.nbytes)


class KrylovBackend(ScipyBackend):
    """BiCGStab with Jacobi's preconditioner, for large meshes in 3D. LU takes over if that fails."""

    def __init__(self, assembly: Assembly, tolerance: float) -> None:
        super().__init__(assembly)
        self._tolerance = tolerance
        self._has_failed = False

    def factorise(self, entries: np.ndarray) -> Factors:
        direct = cache(partial(super().factorise, entries))
        if self._has_failed:
            return direct()
        diagonal = entries[self._assembly.diagonal]
        matrix = self._assembly.matrix(entries / diagonal[self._assembly.rows])  # Each row then counts alike.

        def solve(b: np.ndarray) -> np.ndarray:
            size = blas.dnrm2(b / diagonal)
            if not 0 < size < np.inf:
                return b
            if not self._has_failed:
                unit = b / diagonal / size  # SciPy's test for a breakdown is absolute.
                x, _ = bicgstab(matrix, unit, rtol=self._tolerance, maxiter=_MOST_KRYLOV_ITERATIONS)
                if blas.dnrm2(matrix @ x - unit) <= 100 * self._tolerance:  # Its own residual may drift.
                    return size * x
                self._has_failed = True
            return direct().solve(b)

        return Factors(solve, 2 * entries.nbytes)


def _tridiagonal(entries: np.ndarray) -> Factors:
    *lu, singular = lapack.dgttrf(entries[2::3], entries[::3], entries[1::3])
    if singular:
        raise NotConvergedError("the matrix is singular")
    return Factors(lambda b: lapack.dgttrs(*lu, b)[0], 2 * entries.nbytes)


def _line_search(
    step: NonlinearSystem, u: np.ndarray, update: np.ndarray, size: float
) -> tuple[np.ndarray, np.ndarray, float]:
    length = 1.0
    while length >= _SHORTEST_UPDATE:
        trial = u - length * update
        residual = step.residual(trial)
        if (trial_size := blas.dnrm2(residual)) < size:
            return trial, residual, trial_size
        length /= 2
    raise NotConvergedError(f"no step in Newton's direction lowers the residual from {size:.1e}", u)
