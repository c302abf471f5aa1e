"""One solve over several ranks. PETSc's DMDA gives each a patch of the mesh: its own nodes and a ring of ghosts.

A rank assembles every cell of its patch, which completes the rows of its own nodes without any messages.
Time stepping sees the patch as a whole mesh.
"""

from typing import Any

import numpy as np

from hpc_ldm.fom.assembly import Assembly
from hpc_ldm.fom.backend import Factors
from hpc_ldm.fom.petsc_backend import PETSc, PetscBackend

_VALUES_A_MESSAGE = 2**22


class Patch:
    """One rank's part of the mesh: its own nodes, and a ring of ghosts."""

    def __init__(self, communicator: Any, space: tuple[int, ...], fields: int, tolerance: float) -> None:
        self.communicator = communicator
        self.tolerance = tolerance
        self._shape = (*space, fields)
        # A DMDA's first axis varies fastest, and our last one does.
        self.grid = PETSc.DMDA().create(
            dim=len(space), dof=fields, sizes=space[::-1], stencil_type="box", stencil_width=1, comm=communicator
        )
        self.nodes, self._own = (
            tuple(slice(*ends) for ends in reversed(ranges))
            for ranges in (self.grid.getGhostRanges(), self.grid.getRanges())
        )
        is_own = np.zeros(self._shape, bool)
        is_own[self._own] = True
        self.is_own = is_own[self.nodes].ravel()

    def backend(self, assembly: Assembly) -> "PatchBackend":
        PETSc.garbage_cleanup(self.communicator)  # Objects of several ranks are freed only together.
        return PatchBackend(assembly, self)

    def whole(self, u: np.ndarray) -> np.ndarray:
        """Gathers each rank's (time, unknown) into the first rank's (time, *space, field). The others get no times."""
        leads = self.communicator.rank == 0
        result = np.empty((len(u) if leads else 0, *self._shape), u.dtype)
        count = max(1, _VALUES_A_MESSAGE // int(np.prod(self._shape)))
        for first in range(0, len(u), count):
            times = slice(first, first + count)
            for place, values in self.communicator.gather((self._own, u[times, self.is_own])) or ():
                target = result[times, *place]
                target[...] = values.reshape(target.shape)
        return result


class PatchBackend(PetscBackend):
    """GMRES with algebraic multigrid. One solver serves all steps, so the coarse grids are found once."""

    def __init__(self, assembly: Assembly, patch: Patch) -> None:
        self._patch = patch
        self._ghosted = patch.grid.createLocalVec()
        numbers = patch.grid.getLGMap().indices
        self._own_entries = patch.is_own[assembly.rows]
        matrix = PETSc.Mat().create(patch.communicator)
        matrix.setSizes([(int(patch.is_own.sum()), None)] * 2, bsize=patch.grid.getDof())
        matrix.setType("aij")
        matrix.setPreallocationCOO(*(numbers[index[self._own_entries]] for index in (assembly.rows, assembly.columns)))
        self._set_up(matrix)
        self._ksp = PETSc.KSP().create(patch.communicator)
        self._ksp.setOperators(matrix)
        self._configure(self._ksp, self._ksp)
        self._entries_bytes = patch.communicator.allreduce(8 * len(assembly.rows)) // patch.communicator.size

    def factorise(self, entries: np.ndarray) -> Factors:
        def solve(b: np.ndarray) -> np.ndarray:
            self._fill(self._matrix, entries)
            return self._solve(self._ksp, b)

        return Factors(solve, self._entries_bytes)

    def _choose_method(self, ksp: Any) -> None:
        ksp.setType("gmres")
        ksp.setTolerances(rtol=self._patch.tolerance)
        ksp.getPC().setType("gamg")

    def _fill(self, matrix: Any, entries: np.ndarray) -> None:
        matrix.setValuesCOO(entries[self._own_entries])

    def _put(self, vector: Any, values: np.ndarray) -> None:
        vector.array[:] = values[self._patch.is_own]

    def _get(self, vector: Any) -> np.ndarray:
        self._patch.grid.globalToLocal(vector, self._ghosted)
        return self._ghosted.array_r.copy()
