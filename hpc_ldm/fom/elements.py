"""P1 elements on a mesh of simplices. The cell is the last axis everywhere, which NumPy likes best."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpc_ldm.fom.mesh import box_mesh
from hpc_ldm.fom.quadrature import simplex_rule


@dataclass(frozen=True)
class Elements:
    """A mesh of intervals, triangles or tetrahedra, with each cell's integrals. v is each corner's test function."""

    points: np.ndarray  # (dimension, node)
    cells: np.ndarray  # (corner, cell), node numbers

    @classmethod
    def uniform(cls, bounds: Sequence[tuple[float, float]], nodes: int) -> "Elements":
        """Meshes a box with so many nodes along each side."""
        return cls(*box_mesh(bounds, [nodes] * len(bounds)))

    @cached_property
    def centres(self) -> np.ndarray:
        """The cells' centroids (dimension, cell)."""
        return self.points[:, self.cells].mean(1)

    @cached_property
    def volume(self) -> np.ndarray:
        return np.abs(np.linalg.det(self._edges)) / math.factorial(len(self.points))

    @cached_property
    def basis_gradient(self) -> np.ndarray:
        """The test functions' gradients are (dimension, corner, cell)."""
        others = np.linalg.inv(self._edges).transpose(2, 1, 0)
        return np.ascontiguousarray(np.concatenate([-others.sum(1, keepdims=True), others], axis=1))

    @cached_property
    def mass(self) -> np.ndarray:
        """The integrals of u v: (test corner, trial corner, cell), like the next two."""
        corners = len(self.cells)
        return (1 + np.eye(corners))[..., None] * self.volume / (corners * (corners + 1))

    @cached_property
    def stiffness(self) -> np.ndarray:
        """The integrals of grad u . grad v."""
        return np.einsum("dic,djc->ijc", self.basis_gradient, self.basis_gradient) * self.volume

    @cached_property
    def advection(self) -> np.ndarray:
        """The integrals of (du / dx_d) v, with the dimension d in front."""
        corners = len(self.cells)
        return np.repeat(self.basis_gradient[:, None], corners, axis=1) * self.volume / corners

    def weak_value(self, values: np.ndarray) -> np.ndarray:
        """Integrates f v, for an f that is linear between its `values` (..., corner, cell). The shape stays."""
        return apply(self.mass, values)

    def weak_diffusion(self, u: np.ndarray) -> np.ndarray:
        """Integrates grad u . grad v, the weak form of minus the Laplacian. It is (..., corner, cell), like `u`."""
        return apply(self.stiffness, u)

    def gradient(self, u: np.ndarray) -> np.ndarray:
        """Takes one field's values `u` (corner, cell) to its gradient (dimension, cell)."""
        return np.einsum("djc,jc->dc", self.basis_gradient, u)

    def load(self, source: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Integrates f v into (corner, cell). `source` takes points (dimension, ...) to the values of f (...)."""
        basis, weights = simplex_rule(len(self.points))
        x = np.einsum("dic,iq->dqc", self.points[:, self.cells], basis)
        return (basis * weights) @ source(x) * self.volume

    @property
    def _edges(self) -> np.ndarray:
        corners = self.points[:, self.cells]
        return (corners[:, 1:] - corners[:, :1]).transpose(2, 0, 1)


def apply(matrices: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Each cell's matrix times its values (..., corner, cell)."""
    return np.einsum("ijc,...jc->...ic", matrices, u)
