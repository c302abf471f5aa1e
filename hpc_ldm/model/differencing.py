"""Notices a caller who takes finite differences with steps that float32 rounds away, as SciPy does by default."""

from typing import Any

import numpy as np

from hpc_ldm.model.scaling import parameter_sizes
from hpc_ldm.model.spec import ModelSpec

# Between these shares of its size, a step is more than an accident of arithmetic, and less than the model resolves.
_STEPS = (1e-12, 5e-5)
_REMEMBERED = 64


class DifferenceWatch:
    """Remembers the latest queries. One that differs from them by a tiny step in a single number is a difference.

    An optimiser that has `jacobian` ends with such steps too, so those near a point that it was asked at do not count.
    """

    def __init__(self, spec: ModelSpec) -> None:
        self._spec = spec
        self._remembered = min(_REMEMBERED, 2 * len(spec.parameters) + 1)
        self._latest: tuple[list[float], ...] = ()
        self._latest_inputs = np.empty(0)
        self._differentiated: list[float] | None = None

    def differentiated_at(self, mu: np.ndarray) -> None:
        self._latest = ()
        self._differentiated = mu[0].tolist() if len(mu) else None

    def warning(self, mu: np.ndarray | None, inputs: np.ndarray | None) -> str | None:
        """Takes a query's parameters (batch, parameter) and inputs (batch, time, input), or None for either."""
        if mu is not None and len(mu) <= self._remembered:
            for row in mu.tolist():
                if name := self._stepped_parameter(row):
                    return (
                        f"These queries differ by a step in {name} that float32 cannot resolve, so a finite difference "
                        "of them is noise. Give your optimiser model.jacobian, or take steps of at least 1e-3 of the "
                        "trained range."
                    )
        if inputs is not None and len(inputs) == 1 and (name := self._stepped_input(inputs[0])):
            return (
                f"These queries differ by a step in {name} that float32 cannot resolve, so a finite difference of them "
                "is noise. Give the inputs as a tensor, which has gradients, or take steps of at least 1e-3 of the "
                "trained range."
            )
        return None

    def _stepped_parameter(self, row: list[float]) -> str | None:
        if row == self._differentiated:  # The caller starts again from there.
            self._differentiated = None
        if self._differentiated and self._tiny_step(row, self._differentiated):
            return None
        latest = self._latest
        self._latest = (row, *latest[: self._remembered - 1])
        return next(filter(None, (self._tiny_step(row, other) for other in latest)), None)

    def _tiny_step(self, row: list[float], other: list[float]) -> str | None:
        changed = [index for index, value in enumerate(row) if value != other[index]]
        if len(changed) != 1:
            return None
        index = changed[0]
        parameter = self._spec.parameters[index]
        step = abs(row[index] - other[index])
        if step > 1e-2 * (abs(row[index]) + parameter.high - parameter.low):  # This spares most queries the rest.
            return None
        size = parameter_sizes([parameter], np.array([[row[index]]])).item()
        return parameter.name if _STEPS[0] * size < step < _STEPS[1] * size else None

    def _stepped_input(self, inputs: np.ndarray) -> str | None:
        """A signal may be made of a few coefficients, so any number of its rows may change."""
        latest = self._latest_inputs
        self._latest_inputs = inputs.copy()
        if latest.shape != inputs.shape:
            return None
        sizes = [one.high - one.low or abs(one.high) or 1.0 for one in self._spec.inputs]
        steps = np.abs(inputs - latest).max(0) / sizes
        is_tiny = _STEPS[0] < steps.max() < _STEPS[1] and np.count_nonzero(steps) == 1
        return self._spec.inputs[steps.argmax()].name if is_tiny else None


def could_be_differenced(given: Any) -> bool:
    """A tensor with gradients needs no differences, and numbers in float32 are only roundings of others."""
    return (
        given is not None
        and not getattr(given, "requires_grad", False)
        and "32" not in str(getattr(given, "dtype", ""))
    )
