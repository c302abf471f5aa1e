"""What time stepping needs of a solver library."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hpc_ldm.fom.assembly import Assembly, BackwardEulerStep

# An update this small, relative to the solution, is rounding: the residual will not fall further.
STAGNATION = 1e-13


class NotConvergedError(Exception):
    """Carries the solver's reason. Time stepping adds the parameter and the time."""


@dataclass(frozen=True)
class Factors:
    """A factorised matrix: the function that solves with it, and the memory that it takes."""

    solve: Callable[[np.ndarray], np.ndarray]
    size: int  # This is in bytes.


class SolverBackend(Protocol):
    """The linear and nonlinear solvers of one library, PETSc or SciPy."""

    def __init__(self, assembly: Assembly) -> None: ...

    def factorise(self, entries: np.ndarray) -> Factors: ...

    def newton(self, step: BackwardEulerStep, guess: np.ndarray, tolerance: float, max_iterations: int) -> np.ndarray:
        """Iterates until the residual is `tolerance` times the right-hand side, or times the first residual."""
