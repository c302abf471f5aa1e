"""Keeps a solve's units near the sizes of its fields."""

import numpy as np

from hpc_ldm.fom.failures import SimulationError
from hpc_ldm.fom.implicit_step import ImplicitStep, Units
from hpc_ldm.fom.system import System

_SLACK = 64  # The units stay until a field's size is off by this factor, since new ones need new factors.
_ROUNDING = 1e-15


class FieldSizes:
    """The largest size that each field has had so far, and the units that follow from it."""

    units: Units

    def __init__(self, system: System, initial: np.ndarray, tolerance: float) -> None:
        self._system = system
        self._noise_share = min(1.0, _ROUNDING / tolerance)
        self._sizes = system.part.field_sizes(initial)
        self._floors = np.zeros_like(self._sizes)
        self._use(self._sizes)
        self.are_settled = False  # They are once each field has a size and its unit suits it.

    def anticipate(self, step: ImplicitStep, state: np.ndarray, may_jump: bool = False) -> None:
        """Guesses, by explicit steps, the sizes of the fields that start from nothing, or of all if they `may_jump`.

        One field may drive the next, so there are as many explicit steps as fields.
        """
        assembly = self._system.assembly
        u = step.constraints.imposed_on(state)
        sizes = np.maximum(self._sizes, self._system.part.field_sizes(u))
        is_open = (self._sizes == 0) | may_jump
        for _ in range(assembly.fields):
            if not is_open.any():
                break
            try:
                change = step.residual(u) / assembly.masses
            except SimulationError:  # An explicit step may overshoot into states that the user's code refuses.
                break
            found = self._system.part.field_sizes(change)
            sizes = np.where(is_open & np.isfinite(found), np.maximum(sizes, found), sizes)
            u = u - np.where(np.tile(is_open, assembly.size // assembly.fields), change, 0)
            is_open = sizes == 0
        self._adapt(sizes, step, state)

    def follow(self, step: ImplicitStep, state: np.ndarray, sizes: np.ndarray) -> bool:
        """Takes note of a step's solution and its fields' `sizes`, and says whether that has changed the units."""
        if self.are_settled and (sizes <= self._sizes).all():
            return False
        self._sizes = np.maximum(self._sizes, sizes)
        has_changed = self._adapt(self._sizes, step, state)
        self.are_settled = bool(self._sizes.all())
        return has_changed

    def _adapt(self, sizes: np.ndarray, step: ImplicitStep, state: np.ndarray) -> bool:
        pairs = zip(np.maximum(sizes, self._floors).tolist(), self.units.sizes.tolist(), strict=True)
        if all(not size or 1 / _SLACK < size / unit < _SLACK for size, unit in pairs):
            return False
        if len(sizes) > 1:
            self._system.problem._typical_sizes = np.where(sizes > 0, sizes, self.units.sizes)
            self._floors = self._noise_share * self._driven_sizes(sizes, step, state)
        self._use(np.maximum(sizes, self._floors))
        self.are_settled = False
        return True

    def _driven_sizes(self, sizes: np.ndarray, step: ImplicitStep, state: np.ndarray) -> np.ndarray:
        """Sizes the terms that other fields add to each field's equation.

        A field that should be zero holds their rounding errors, which no solver can make small against themselves.
        """
        assembly = self._system.assembly
        column_fields = assembly.columns % assembly.fields
        terms = np.abs(step.jacobian(state)) * sizes[column_fields]
        terms[assembly.rows % assembly.fields == column_fields] = 0
        return np.nan_to_num(
            self._system.part.field_sizes(np.bincount(assembly.rows, terms) / assembly.masses), posinf=0
        )

    def _use(self, sizes: np.ndarray) -> None:
        self.units = Units(self._system, sizes)
        self._system.problem._typical_sizes = self.units.sizes
