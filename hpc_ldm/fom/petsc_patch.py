"""One solve over several ranks. PETSc's DMPlex divides the mesh, and decides which rank owns each node.

A rank's patch is every cell that touches a node of its own, so it assembles those nodes' rows without any messages.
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
        # A DMPlex numbers the cells first, and then the nodes. One that another rank owns has a negative number.
        held = origins[slice(*plex.getDepthStratum(0))] - mesh.cells.shape[1]
        own = held[plex.getVertexNumbering().indices >= 0]
        plex.destroy()
        self._owned = communicator.allgather(own)
        is_own = np.zeros(self._node_count, bool)
        is_own[own] = True
        cells = mesh.cells.compress(is_own[mesh.cells].any(0), axis=1)
        self.nodes = np.r_[own, np.unique(cells[~is_own[cells]])]
        self.own = slice(len(own))
        self.numbers = self._positions(np.concatenate(self._owned))[self.nodes]
        self.elements = Elements(mesh.points.take(self.nodes, 1), self._positions(self.nodes)[cells])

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
        places = self._owned if self.communicator.rank == 0 else None
        result = np.empty((len(u) if places else 0, self._node_count, u.shape[2]), u.dtype)
        count = max(1, _VALUES_A_MESSAGE // (self._node_count * u.shape[2]))
        for first in range(0, len(u), count):
            times = slice(first, first + count)
            for nodes, values in zip(places or (), self.communicator.gather(u[times, self.own]) or (), strict=True):
                result[times, nodes] = values
        return result if places else None

    def _positions(self, nodes: np.ndarray) -> np.ndarray:
        """Maps the whole mesh's nodes to their places in a list of them."""
        positions = np.full(self._node_count, -1)
        positions[nodes] = np.arange(len(nodes))
        return positions


def _distributed(mesh: Elements, communicator: Any) -> tuple[Any, np.ndarray]:
    """Returns this rank's DMPlex, and the number that each of its points has in the whole mesh."""
    leads = communicator.rank == 0
    given = slice(None if leads else 0)
    cells = mesh.cells.T[given].astype(PETSc.IntType)
    plex = PETSc.DMPlex().createFromCellList(len(mesh.points), cells, mesh.points.T[given], False, communicator)
    partitioner = plex.getPartitioner()
    partitioner.setFromOptions()
    if not PETSc.Options().hasName("petscpartitioner_type"):  # Few builds have a graph partitioner.
        shares = _bisected(mesh.points[:, cells].mean(2), np.arange(len(cells)), communicator.size)
        partitioner.setType("shell")
        sizes = np.array([len(share) for share in shares], PETSc.IntType)
        partitioner.setShellPartition(communicator.size, sizes, np.concatenate(shares).astype(PETSc.IntType))
    migration = plex.distribute()
    return plex, migration.getGraph()[2][:, 1].astype(np.int64)


def _bisected(centres: np.ndarray, cells: np.ndarray, count: int) -> list[np.ndarray]:
    """Recursive coordinate bisection: cuts the cells into `count` equal shares, always across the longest side."""
    if count == 1 or not len(cells):
        return [np.sort(cells)] * count
    own = centres[:, cells]
    order = cells[np.argsort(own[np.ptp(own, axis=1).argmax()], kind="stable")]
    lower, upper = np.split(order, [len(cells) * (count // 2) // count])
    return _bisected(centres, lower, count // 2) + _bisected(centres, upper, count - count // 2)
