"""What the readers of meshes give: time steps, each of which reads as blocks of a mesh with their arrays."""

import math
from collections.abc import Callable, Hashable, Mapping
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from hpc_ldm.data.topology import Topology

Values = Callable[[], np.ndarray]  # It reads an array (node or cell, ...).
_Kept = TypeVar("_Kept")


@dataclass(frozen=True, eq=False)
class Mesh:
    """A block's nodes and cells. On a structured one they are numbered with x fastest, as VTK and XDMF do.

    One with neither points nor lines only counts its nodes. Ghosts are copies of what another piece owns.
    Blanked nodes and cells are no part of the domain.
    """

    listed_points: np.ndarray | None = None
    read_cells: Callable[[], Topology] | None = None
    sides: tuple[int, ...] | None = None  # A structured mesh has so many nodes along each side.
    lines: tuple[np.ndarray, ...] | None = None  # These coordinates along each side may replace the points.
    ghost_nodes: np.ndarray | None = None
    ghost_cells: np.ndarray | None = None
    blanked_nodes: np.ndarray | None = None
    blanked_cells: np.ndarray | None = None
    is_in_pieces: bool = False

    @property
    def node_count(self) -> int:
        return math.prod(self.sides) if self.sides else len(self.points)

    @cached_property
    def points(self) -> np.ndarray:
        if self.listed_points is not None:
            return self.listed_points
        lines = self.lines or [np.arange(side) for side in self.sides or ()]
        return np.stack([column.ravel("F") for column in np.meshgrid(*lines, indexing="ij")], 1)

    @cached_property
    def topology(self) -> Topology:
        if self.read_cells:
            return self.read_cells()
        if not (sides := [side for side in self.sides or () if side > 1]):
            return Topology.of_table(np.empty((0, 1)), 0)
        cells = np.argsort(x_fastest([side - 1 for side in sides]))
        return Topology.of_grid(sides).renumbered(x_fastest(sides)).take(cells)

    def has_nodes_of(self, other: "Mesh") -> bool:
        if self is other:
            return True
        if self.lines and other.lines:
            return self.sides == other.sides and all(map(np.array_equal, self.lines, other.lines))
        return self.sides == other.sides and np.array_equal(self.points, other.points)

    def has_cells_of(self, other: "Mesh") -> bool:
        return self is other or (self.sides == other.sides if self.sides else self.topology.equals(other.topology))


def x_fastest(sides: list[int]) -> np.ndarray:
    """Returns each point's number with x fastest, in the order with x slowest."""
    return np.arange(math.prod(sides)).reshape(sides, order="F").ravel()


@dataclass(frozen=True, eq=False)
class Block:
    """A mesh, with the arrays at its nodes and in its cells."""

    name: str
    mesh: Mesh
    at_nodes: Mapping[str, Values]
    at_cells: Mapping[str, Values] = field(default_factory=dict)
    group: str | None = None  # The pieces of one mesh share it.


class Cache(ExitStack):
    """Open files and meshes that a step shares with the next. What a step has not used is closed after it."""

    def __init__(self) -> None:
        super().__init__()
        self._entries: dict[Hashable, tuple[Any, ExitStack]] = {}
        self._used: set[Hashable] = set()
        self.callback(self._close_all)

    def value(self, key: Hashable, make: Callable[[], _Kept]) -> _Kept:
        return self.opened(key, lambda: nullcontext(make()))

    def opened(self, key: Hashable, make: Callable[[], AbstractContextManager[_Kept]]) -> _Kept:
        if key not in self._entries:
            stack = ExitStack()
            value = stack.enter_context(make())
            self._entries[key] = (value, stack)
        self._used.add(key)
        return self._entries[key][0]

    def end_step(self) -> None:
        for key in self._entries.keys() - self._used:
            self._entries.pop(key)[1].close()
        self._used.clear()

    def _close_all(self) -> None:
        self._used.clear()
        self.end_step()


@dataclass(frozen=True)
class Step:
    """One time step in a file, or one piece or field of it."""

    origin: str
    time: float | None
    read: Callable[[Cache], list[Block]]
    file: Path | None = None  # This is set where the step has a file to itself.
