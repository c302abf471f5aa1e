"""From a problem's cells to the algebraic system of one backward Euler step."""

import numpy as np
from scipy import sparse

from hpc_ldm.fom.elements import Elements
from hpc_ldm.fom.problems import Problem


class Assembly:
    """Adds cells' contributions into vectors and into a fixed CSR pattern. Unknowns are (node, field)."""

    def __init__(self, elements: Elements, fields: int) -> None:
        self.size = elements.points.shape[1] * fields
        self.unknowns = elements.cells * fields + np.arange(fields)[:, None, None]
        rows, columns = np.broadcast_arrays(self.unknowns[:, :, None, None], self.unknowns)
        entries, self._places = np.unique((rows * self.size + columns).ravel(), return_inverse=True)
        self.rows, self.columns = np.divmod(entries, self.size)
        self.row_starts = np.searchsorted(self.rows, np.arange(self.size + 1))
        self.mass = self.matrix(self.entries(np.einsum("fg,ijc->figjc", np.eye(fields), elements.mass)))

    def vector(self, cells: np.ndarray) -> np.ndarray:
        return np.bincount(self.unknowns.ravel(), cells.ravel(), self.size)

    def entries(self, cells: np.ndarray) -> np.ndarray:
        return np.bincount(self._places, cells.ravel(), len(self.rows))

    def matrix(self, entries: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((entries, self.columns, self.row_starts), shape=(self.size, self.size))


class BackwardEulerStep:
    """The nonlinear system of one time step: F(u) = M (u - previous) + dt R(u, t) = 0."""

    def __init__(self, problem: Problem, assembly: Assembly, previous: np.ndarray, t: float, dt: float) -> None:
        self._problem = problem
        self._assembly = assembly
        self._t = t
        self._dt = dt
        self.right_hand_side = assembly.mass @ previous

    def residual(self, u: np.ndarray) -> np.ndarray:
        assembly = self._assembly
        spatial = assembly.vector(self._problem.residual(u.take(assembly.unknowns), self._t))
        return assembly.mass @ u - self.right_hand_side + self._dt * spatial

    def jacobian(self, u: np.ndarray) -> np.ndarray:
        """The entries of the assembly's pattern."""
        assembly = self._assembly
        spatial = assembly.entries(self._problem.jacobian(u.take(assembly.unknowns), self._t))
        return assembly.mass.data + self._dt * spatial
