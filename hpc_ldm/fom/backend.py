"""What time stepping needs of a solver library."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

# An update this small, relative to the solution, is rounding: the residual will not fall further.
STAGNATION = 1e-13


class NotConvergedError(Exception):
    """Carries the solver's reason. Time stepping adds the parameter and the time."""


@dataclass(frozen=True)
class Factors:
    """A factorised matrix: the function that solves with it, and the memory that it takes."""

    solve: Callable[[np.ndarray], np.ndarray]
    size: int  # This is in bytes.


class NonlinearSystem(Protocol):
    """The equations F(x) = 0 of one time step."""

    @property
    def right_hand_side(self) -> np.ndarray: ...

    def residual(self, x: np.ndarray) -> np.ndarray: ...

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """Returns the entries of the assembly's pattern."""


class SolverBackend(Protocol):
    """The linear and nonlinear solvers of one library, PETSc or SciPy."""

    def factorise(self, entries: np.ndarray) -> Factors: ...

    def newton(self, step: NonlinearSystem, guess: np.ndarray, tolerance: float, max_iterations: int) -> np.ndarray:
        """Iterates until the residual is `tolerance` times the right-hand side, or times the first residual."""
