"""P1 elements on a uniform mesh. The cell is the last axis everywhere, which NumPy likes best."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class Elements:
    """A mesh of intervals or triangles, with the integrals over each cell. v stands for each corner's test function."""

    points: np.ndarray  # (dimension, node)
    cells: np.ndarray  # (corner, cell), node numbers

    @classmethod
    def uniform(cls, bounds: Sequence[tuple[float, float]], nodes: int, patch: Sequence[slice] = ()) -> "Elements":
        """Intervals in 1D. In 2D, squares cut from lower left to upper right, with y varying fastest.

        `patch` picks some of the nodes along each side.
        """
        sides = patch or [slice(None)] * len(bounds)
        axes = [np.linspace(low, high, nodes)[side] for (low, high), side in zip(bounds, sides, strict=True)]
        points = np.stack(np.meshgrid(*axes, indexing="ij")).reshape(len(bounds), -1)
        number = np.arange(points.shape[1]).reshape([len(axis) for axis in axes])
        if len(bounds) == 1:
            return cls(points, np.stack([number[:-1], number[1:]]))
        below = [number[:-1, :-1], number[1:, :-1], number[1:, 1:]]
        above = [number[:-1, :-1], number[1:, 1:], number[:-1, 1:]]
        return cls(points, np.stack([below, above], axis=-1).reshape(3, -1))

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
        basis, weights = _quadrature(len(self.points))
        x = np.einsum("dic,iq->dqc", self.points[:, self.cells], basis)
        return (basis * weights) @ source(x) * self.volume

    @cached_property
    def _edges(self) -> np.ndarray:
        corners = self.points[:, self.cells]
        return (corners[:, 1:] - corners[:, :1]).transpose(2, 0, 1)


def apply(matrices: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Each cell's matrix times its values (..., corner, cell)."""
    return np.einsum("ijc,...jc->...ic", matrices, u)


def _quadrature(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Barycentric points (corner, point) and weights: Gauss's rule, collapsed onto the triangle (degree 6)."""
    roots, weights = np.polynomial.legendre.leggauss(4)
    s = (roots + 1) / 2
    weights = weights / 2
    if dimension == 1:
        return np.stack([1 - s, s]), weights
    first = np.repeat(s, 4)
    second = np.outer(1 - s, s).ravel()
    return np.stack([1 - first - second, first, second]), 2 * np.outer(weights * (1 - s), weights).ravel()
