"""The algebraic system of one time step, in units that make its unknowns and its matrix of the order of one."""

from dataclasses import dataclass

import numpy as np

from hpc_ldm.fom.boundary import Constraints
from hpc_ldm.fom.system import System


class Units:
    """A unit for each field, and one for volume. They are powers of two, so changing to them rounds nothing.

    The libraries' absolute thresholds then hold in any units, and each field counts alike in a norm.
    """

    def __init__(self, system: System, sizes: np.ndarray) -> None:
        assembly = system.assembly
        self.sizes = np.where((sizes > 1 / 4) & (sizes < 4), 1.0, _power_of_two(sizes))
        self._are_ones = bool((self.sizes == 1).all())
        self.unknowns = np.tile(self.sizes, assembly.size // assembly.fields)
        self.per_row = 1 / (self.unknowns * _power_of_two(system.volume))
        self.per_entry = self.per_row[assembly.rows] * self.unknowns[assembly.columns]

    def scaled(self, u: np.ndarray) -> np.ndarray:
        return u if self._are_ones else u / self.unknowns

    def physical(self, x: np.ndarray) -> np.ndarray:
        return x if self._are_ones else x * self.unknowns


def _power_of_two(values: np.ndarray) -> np.ndarray:
    """Rounds up. Zero, and what is not finite, gives one."""
    return np.ldexp(1.0, np.frexp(values)[1].clip(-400, 400))


@dataclass(slots=True)
class ImplicitStep:
    """F(u) = M u - known + weight R(u, t) = 0, except at Dirichlet nodes, whose rows hold them at their values."""

    system: System
    known: np.ndarray
    weight: float
    t: float
    constraints: Constraints

    def residual(self, u: np.ndarray) -> np.ndarray:
        result = self.system.mass_times(u) - self.known + self.weight * self.system.residual(u, self.t)
        if len(fixed := self.constraints.unknowns):
            result[fixed] = self.system.volume * (u[fixed] - self.constraints.values)
        return result

    def jacobian(self, u: np.ndarray) -> np.ndarray:
        """Returns the entries of the assembly's pattern. A fixed unknown is never updated, so its column goes too."""
        assembly = self.system.assembly
        entries = assembly.mass.data + self.weight * self.system.jacobian(u, self.t)
        if len(fixed := self.constraints.unknowns):
            is_fixed = np.zeros(assembly.size, bool)
            is_fixed[fixed] = True
            entries[is_fixed[assembly.rows] | is_fixed[assembly.columns]] = 0
            entries[assembly.diagonal[fixed]] = self.system.volume
        return entries


@dataclass(slots=True)
class ScaledStep:
    """An implicit step as the solver libraries see it. Its unknowns x are u in the given units."""

    step: ImplicitStep
    units: Units

    @property
    def right_hand_side(self) -> np.ndarray:
        return self.step.known * self.units.per_row

    def residual(self, x: np.ndarray) -> np.ndarray:
        return self.step.residual(self.units.physical(x)) * self.units.per_row

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self.step.jacobian(self.units.physical(x)) * self.units.per_entry
