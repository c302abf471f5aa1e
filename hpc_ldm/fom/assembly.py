"""From values on cells to vectors and sparse matrices."""

import numpy as np
from scipy import sparse

from hpc_ldm.fom.elements import Elements


class Assembly:
    """Adds cells' contributions into vectors and into a fixed CSR pattern. Unknowns are (node, field)."""

    def __init__(self, elements: Elements, fields: int) -> None:
        self.fields = fields
        self.size = elements.points.shape[1] * fields
        self.unknowns = self.unknowns_of(elements.cells)
        self._pattern, self._places = np.unique(self._couplings(self.unknowns), return_inverse=True)
        self.rows, self.columns = np.divmod(self._pattern, self.size)
        self.row_starts = np.searchsorted(self.rows, np.arange(self.size + 1))
        self.diagonal = np.flatnonzero(self.rows == self.columns)  # These are its places among the entries.
        self.mass = self.matrix(self.entries(np.einsum("fg,ijc->figjc", np.eye(fields), elements.mass)))
        self.masses = self.mass.data[self.diagonal]

    def unknowns_of(self, cells: np.ndarray) -> np.ndarray:
        """Numbers the unknowns (field, corner, cell) of cells or of facets."""
        return cells * self.fields + np.arange(self.fields)[:, None, None]

    def places_of(self, unknowns: np.ndarray) -> np.ndarray:
        """Finds where the matrices of facets go among the entries."""
        return np.searchsorted(self._pattern, self._couplings(unknowns))

    def vector(self, cells: np.ndarray) -> np.ndarray:
        return np.bincount(self.unknowns.ravel(), cells.ravel(), self.size)

    def entries(self, cells: np.ndarray) -> np.ndarray:
        return np.bincount(self._places, cells.ravel(), len(self.rows))

    def matrix(self, entries: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((entries, self.columns, self.row_starts), shape=(self.size, self.size))

    def _couplings(self, unknowns: np.ndarray) -> np.ndarray:
        """Gives each entry of (field, corner, field, corner, cell) its index in the flattened dense matrix."""
        return (unknowns[:, :, None, None] * self.size + unknowns).ravel()
