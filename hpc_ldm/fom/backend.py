"""What time stepping needs of a solver library."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

# An update this small, relative to the solution, is rounding: the residual will not fall further.
STAGNATION = 1e-13


class NotConvergedError(Exception):
    """Carries the solver's reason, and Newton's last iterate. Time stepping adds the parameter and the time."""

    def __init__(self, reason: str, last: np.ndarray | None = None) -> None:
        super().__init__(reason)
        self.last = last


@dataclass(frozen=True)
class Factors:
    """A factorised matrix: the function that solves with it, and the memory that it takes."""

    solve: Callable[[np.ndarray], np.ndarray]
    size: int  # This is in bytes.


class Root(NamedTuple):
    """Where Newton's method has ended."""

    x: np.ndarray
    is_rough: bool  # The residual is small only beside the first one, which a stiff term may have made huge.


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

    def newton(self, step: NonlinearSystem, guess: np.ndarray, tolerance: float, max_iterations: int) -> Root:
        """Iterates until the residual is `tolerance` times the right-hand side, or times the first residual."""
