"""One solve over several ranks. PETSc's DMPlex gives each a patch of the mesh: its own cells and a ring of others.

A rank assembles every cell of its patch, which completes the rows of its own nodes without any messages.
Time stepping sees the patch as a whole mesh.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

from hpc_ldm.fom.elements import Elements
from hpc_ldm.fom.failures import SimulationError
from hpc_ldm.fom.part import Part
from hpc_ldm.fom.petsc_backend import PETSc, explained_errors

_Result = TypeVar("_Result")
_VALUES_A_MESSAGE = 2**22


class Patch(Part):
    """One rank's part of the mesh: its own nodes, and the ghosts around them."""

    def __init__(self, mesh: Elements, communicator: Any) -> None:
        self.communicator = communicator
        self._node_count = mesh.points.shape[1]
        with explained_errors():
            plex, origins = _distributed(mesh, communicator)
        # A DMPlex numbers the cells first, and then the nodes.
        self.nodes = origins[slice(*plex.getDepthStratum(0))] - mesh.cells.shape[1]
        cells = np.sort(origins[slice(*plex.getHeightStratum(0))])
        numbers = plex.getVertexNumbering().indices  # A ghost has -1 minus its owner's number.
        plex.destroy()
        self.own = numbers >= 0
        self.numbers = np.where(self.own, numbers, -1 - numbers)
        local = np.empty(self._node_count, np.int64)
        local[self.nodes] = np.arange(len(self.nodes))
        self.elements = Elements(mesh.points.take(self.nodes, 1), local[mesh.cells.take(cells, 1)])

    def largest(self, values: np.ndarray) -> np.ndarray:
        result = np.where(np.isnan(values), np.inf, values)  # MPI's maximum with NaN may differ between ranks.
        self.communicator.Allreduce(MPI.IN_PLACE, result, MPI.MAX)
        return result

    def anywhere(self, condition: bool | np.bool_) -> bool:
        return bool(self.largest(np.array([condition], float))[0])

    def together(self, call: Callable[[], _Result]) -> _Result:
        cause = None
        try:
            result = call()
        except SimulationError as error:
            cause = str(error)
        if self.anywhere(cause is not None):
            raise SimulationError(next(filter(None, self.communicator.allgather(cause))))
        return result

    def whole(self, u: np.ndarray) -> np.ndarray | None:
        places = self.communicator.gather(self.nodes[self.own])
        result = np.empty((len(u) if places else 0, self._node_count, u.shape[2]), u.dtype)
        count = max(1, _VALUES_A_MESSAGE // (self._node_count * u.shape[2]))
        for first in range(0, len(u), count):
            times = slice(first, first + count)
            for nodes, values in zip(places or (), self.communicator.gather(u[times, self.own]) or (), strict=True):
                result[times, nodes] = values
        return result if places else None


def _distributed(mesh: Elements, communicator: Any) -> tuple[Any, np.ndarray]:
    """Returns this rank's DMPlex, and the number that each of its points has in the whole mesh."""
    leads = communicator.rank == 0
    given = slice(None if leads else 0)
    cells = mesh.cells.T[given].astype(PETSc.IntType)
    plex = PETSc.DMPlex().createFromCellList(len(mesh.points), cells, mesh.points.T[given], False, communicator)
    plex.setBasicAdjacency(False, True)  # Cells are neighbours if they share a node.
    partitioner = plex.getPartitioner()
    partitioner.setFromOptions()
    if not PETSc.Options().hasName("petscpartitioner_type"):  # Few builds have a graph partitioner.
        shares = _bisected(mesh.points[:, cells].mean(2), np.arange(len(cells)), communicator.size)
        partitioner.setType("shell")
        sizes = np.array([len(share) for share in shares], PETSc.IntType)
        partitioner.setShellPartition(communicator.size, sizes, np.concatenate(shares).astype(PETSc.IntType))
    migration = plex.distribute(overlap=1)
    return plex, migration.getGraph()[2][:, 1].astype(np.int64)


def _bisected(centres: np.ndarray, cells: np.ndarray, count: int) -> list[np.ndarray]:
    """Recursive coordinate bisection: cuts the cells into `count` equal shares, always across the longest side."""
    if count == 1 or not len(cells):
        return [np.sort(cells)] * count
    own = centres[:, cells]
    order = cells[np.argsort(own[np.ptp(own, axis=1).argmax()], kind="stable")]
    lower, upper = np.split(order, [len(cells) * (count // 2) // count])
    return _bisected(centres, lower, count // 2) + _bisected(centres, upper, count - count // 2)
