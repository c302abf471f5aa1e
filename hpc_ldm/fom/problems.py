"""The PDEs, each stated once for both solvers."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from hpc_ldm.data.signals import Signal
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.files import PathLike
from hpc_ldm.fom.elements import Elements, apply

_DIFFERENCE = 1e-5  # A finite difference steps by this share of a field's size.
_AFFINE_DIFFERENCE = 2.0**200  # Any step is exact for an affine function, and beside this one no source term is large.
_LEAST_SIZE = 1e-3  # A field counts as having at least this share of its typical size.


class Problem(ABC):
    """du/dt + R(u, t; mu) = 0, given by R's weak form on each cell. It is the base of a user's own PDE.

    A subclass states `bounds` or `mesh`, `parameters`, `initial` and `residual`, and the solver makes one instance for
    each value of the parameters. Without `dirichlet` and `flux` the boundary conditions are natural, which for
    diffusion means homogeneous Neumann.

    Args:
        elements: The mesh's P1 elements, which give the weak forms.
        mu: The parameters' values (parameter,).
    """

    bounds: ClassVar[tuple[tuple[float, float], ...]]
    # A Gmsh or VTK file, or points (node, dimension) and cells (cell, corner), takes the place of the bounds.
    mesh: ClassVar[PathLike | tuple[np.ndarray, np.ndarray]]
    parameters: ClassVar[tuple[str, ...]]
    positive: ClassVar[tuple[str, ...]] = ()  # The problem is ill-posed unless these parameters are positive.
    fields: ClassVar[tuple[str, ...]] = ("u",)
    inputs: ClassVar[tuple[str, ...]] = ()  # These name the columns of `draw_inputs`.
    linear: ClassVar[bool] = False  # R and the flux are affine in u.
    # A linear problem's Jacobian may have a period, over which its factors are reused.
    period: ClassVar[float | None] = None
    _typical_sizes: np.ndarray | float = 1.0  # The solver sets one for each field.
    _signal: Signal | None = None  # The solver draws it.

    def __init__(self, elements: Elements, mu: np.ndarray) -> None:
        self.elements = elements
        self.mu = mu

    @abstractmethod
    def initial(self, x: np.ndarray) -> np.ndarray:
        """Returns the initial state (field, node) at the points `x` (dimension, node)."""

    @abstractmethod
    def residual(self, u: np.ndarray, t: float) -> np.ndarray:
        """Returns R's weak form (field, corner, cell) at the time `t`, from the values `u` of the same shape."""

    def dirichlet(self, x: np.ndarray, t: float) -> np.ndarray:
        """Returns the values (field, node) at the boundary's nodes `x` (dimension, node), and NaN where free."""
        return np.full((len(self.fields), x.shape[1]), np.nan)

    def flux(self, u: np.ndarray, x: np.ndarray, t: float) -> np.ndarray:
        """Returns what leaves through the boundary at the points `x` (dimension, ...), like `u` (field, ...).

        For diffusion that is -k du/dn, so Robin's condition is h * (u - outside).
        """
        return np.zeros_like(u)

    def draw_inputs(self, t: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Returns this simulation's inputs (time, input) at the snapshots' times `t`. `rng` is seeded for it alone."""
        return np.empty((len(t), 0))

    def inputs_at(self, t: float) -> np.ndarray:
        """Returns the inputs (input,) at any time, for `initial`, `residual` and the boundary conditions."""
        if self._signal is None:
            raise HpcLdmError("inputs_at needs a method draw_inputs(self, t, rng), and cannot be called in __init__.")
        return self._signal.at(np.asarray(t))

    def jacobian(self, u: np.ndarray, t: float) -> np.ndarray:
        """Returns the derivative (field, corner, field, corner, cell) of `residual` in `u`, at the time `t`.

        One field may leave out the field axes. The default is central differences, exact for a linear problem.
        """
        slopes = np.empty((*u.shape[:2], *u.shape))
        steps = self._difference_steps(u)
        for field, corner in np.ndindex(u.shape[:2]):
            change = np.zeros_like(u)
            step = steps[field]
            change[field, corner] = step
            slopes[:, :, field, corner] = (self.residual(u + change, t) - self.residual(u - change, t)) / (2 * step)
        return slopes

    def _difference_steps(self, u: np.ndarray) -> np.ndarray:
        """Chooses a finite difference's step for each field of `u` (field, corner, cell)."""
        if self.linear:
            return np.full(len(u), _AFFINE_DIFFERENCE)
        return _DIFFERENCE * np.maximum(np.abs(u).max((1, 2), initial=0.0), _LEAST_SIZE * self._typical_sizes)


class Burgers(Problem):
    """u_t - nu u_xx + u u_x = 0"""

    bounds = ((-10.0, 10.0),)
    parameters = ("nu",)
    positive = ("nu",)

    def __init__(self, elements: Elements, mu: np.ndarray) -> None:
        super().__init__(elements, mu)
        self.diffusion = mu[0] * elements.stiffness

    def initial(self, x: np.ndarray) -> np.ndarray:
        return np.exp(-(x**2))

    def residual(self, u: np.ndarray, t: float) -> np.ndarray:
        return apply(self.diffusion, u) + apply(self.elements.mass, u) * self.elements.gradient(u[0])

    def jacobian(self, u: np.ndarray, t: float) -> np.ndarray:
        mass = self.elements.mass
        basis_slope = self.elements.basis_gradient[0]
        return self.diffusion + mass * self.elements.gradient(u[0]) + apply(mass, u[0])[:, None] * basis_slope


class AdvectionDiffusionReaction(Problem):
    """u_t - div(mu_1 grad u) + (cos t, sin t) . grad u + u = 10 exp(-|x - (mu_2, mu_3)|^2 / 0.07^2)"""

    bounds = ((0.0, 1.0), (0.0, 1.0))
    parameters = ("diffusivity", "source_x", "source_y")
    positive = ("diffusivity",)
    linear = True
    period = 2 * math.pi

    def __init__(self, elements: Elements, mu: np.ndarray) -> None:
        super().__init__(elements, mu)
        self.terms = np.stack([mu[0] * elements.stiffness + elements.mass, *elements.advection])
        self.source = elements.load(lambda x: 10 * np.exp(-((x[0] - mu[1]) ** 2 + (x[1] - mu[2]) ** 2) / 0.07**2))

    def initial(self, x: np.ndarray) -> np.ndarray:
        return np.zeros_like(x[:1])

    def residual(self, u: np.ndarray, t: float) -> np.ndarray:
        return apply(self.jacobian(u, t), u) - self.source

    def jacobian(self, u: np.ndarray, t: float) -> np.ndarray:
        weights = np.array([1, math.cos(t), math.sin(t)])
        return (weights @ self.terms.reshape(3, -1)).reshape(self.terms.shape[1:])


PROBLEMS: dict[str, type[Problem]] = {"burgers": Burgers, "adr": AdvectionDiffusionReaction}
