"""The part of a mesh that one process solves on."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from hpc_ldm.fom.elements import Elements

_Result = TypeVar("_Result")


class Part:
    """The whole mesh, for a process that solves alone. A rank of a shared solve has a `Patch` in its place."""

    communicator: Any = None

    def __init__(self, elements: Elements) -> None:
        self.elements = elements
        self.nodes = np.arange(elements.points.shape[1])  # These are its nodes' numbers in the whole mesh.
        self.numbers = self.nodes  # These are their numbers in PETSc's vectors.
        self.own = slice(None)  # This picks the nodes whose equations it holds.

    def largest(self, values: np.ndarray) -> np.ndarray:
        """Takes each entry's maximum over the ranks."""
        return values

    def anywhere(self, condition: bool | np.bool_) -> bool:
        return bool(condition)

    def together(self, call: Callable[[], _Result]) -> _Result:
        """Runs a user's code. A `SimulationError` on one rank is raised on all."""
        return call()

    def whole(self, u: np.ndarray) -> np.ndarray | None:
        """Gathers the ranks' values (time, node, field) on the first. The others get None."""
        return u

    def field_sizes(self, values: np.ndarray) -> np.ndarray:
        """Returns each field's largest magnitude in the whole mesh, from one value for each unknown."""
        by_field = values.reshape(len(self.nodes), -1)[self.own].T
        return self.largest(np.maximum.reduce(np.abs(by_field, order="C"), axis=1, initial=0.0))
