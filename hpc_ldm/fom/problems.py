"""The PDEs, each stated once for both solvers."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from hpc_ldm.fom.elements import Elements, apply

_DIFFERENCE = 1e-5  # A finite difference steps by this share of a field's size.


class Problem(ABC):
    """du/dt + R(u, t; mu) = 0, given by R's weak form on each cell. It is the base of a user's own PDE.

    The boundary conditions are natural, which for diffusion means homogeneous Neumann. A subclass states `bounds`,
    `parameters`, `initial` and `residual`, and the solver makes one instance for each value of the parameters.

    Args:
        elements: The mesh's P1 elements, which give the weak forms.
        mu: The parameters' values (parameter,).
    """

    bounds: ClassVar[tuple[tuple[float, float], ...]]
    parameters: ClassVar[tuple[str, ...]]
    positive: ClassVar[tuple[str, ...]] = ()  # The problem is ill-posed unless these parameters are positive.
    fields: ClassVar[tuple[str, ...]] = ("u",)
    linear: ClassVar[bool] = False  # R is affine in u
    # A linear problem's Jacobian may have a period, over which its factors are reused.
    period: ClassVar[float | None] = None

    def __init__(self, elements: Elements, mu: np.ndarray) -> None:
        self.elements = elements
        self.mu = mu

    @abstractmethod
    def initial(self, x: np.ndarray) -> np.ndarray:
        """Returns the initial state (field, node) at the points `x` (dimension, node)."""

    @abstractmethod
    def residual(self, u: np.ndarray, t: float) -> np.ndarray:
        """Returns R's weak form (field, corner, cell) at the time `t`, from the values `u` of the same shape."""

    def jacobian(self, u: np.ndarray, t: float) -> np.ndarray:
        """Returns the derivative (field, corner, field, corner, cell) of `residual` in `u`, at the time `t`.

        One field may leave out the field axes. The default is central differences, exact for a linear problem.
        """
        slopes = np.empty((*u.shape[:2], *u.shape))
        for field, corner in np.ndindex(u.shape[:2]):
            change = np.zeros_like(u)
            step = (1.0 if self.linear else _DIFFERENCE) * (np.abs(u[field]).max() or 1.0)
            change[field, corner] = step
            slopes[:, :, field, corner] = (self.residual(u + change, t) - self.residual(u - change, t)) / (2 * step)
        return slopes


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
