"""The one proper orthogonal decomposition (POD), which the defaults, the models and the baselines share."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy.linalg import eigh


class Pod:
    """rows - mean = temporal_modes @ diag(singular_values) @ modes.T, cut off after the leading modes.

    It solves the eigenproblem of the smaller Gram matrix, which for a fine mesh is the method of snapshots. So
    singular values below 1e-8 of the largest are rounding noise. Both sets of modes are orthonormal all the same.
    """

    def __init__(self, rows: np.ndarray, count: int | None = None, centred: bool = True) -> None:
        """`rows` is (snapshot, value). There are `count` modes, or as many as its smaller side allows."""
        rows = rows.astype(np.float64, copy=False)
        self.mean = rows.mean(0) if centred else np.zeros(rows.shape[1])
        rows = rows - self.mean if centred else rows
        self._is_wide = rows.shape[1] > len(rows)
        gram = rows @ rows.T if self._is_wide else rows.T @ rows
        leading = None if count is None else (max(0, len(gram) - count), len(gram) - 1)
        try:
            energies, vectors = eigh(gram, subset_by_index=leading)
        except np.linalg.LinAlgError:  # The usual driver fails on some clusters of tiny eigenvalues.
            energies, vectors = eigh(gram, driver="evd")
        self.singular_values = np.sqrt(energies[::-1][:count].clip(0))
        self._vectors = vectors[:, ::-1][:, :count]
        # These are the longer side's modes, not yet normalised. They are kept in place of the rows, which may be huge.
        self._long_vectors = (rows.T if self._is_wide else rows) @ self._vectors

    @cached_property
    def modes(self) -> np.ndarray:
        """The spatial modes are the columns of (value, mode)."""
        return _orthonormal(self._long_vectors) if self._is_wide else self._vectors

    @property
    def sized_modes(self) -> np.ndarray:
        """The spatial modes, times their singular values."""
        return self._long_vectors if self._is_wide else self._vectors * self.singular_values

    @cached_property
    def temporal_modes(self) -> np.ndarray:
        """Each mode's amplitudes in the rows are a column of (snapshot, mode), of unit length."""
        return self._vectors if self._is_wide else _orthonormal(self._long_vectors)

    def rank(self, tolerance: float) -> int:
        """Counts the fewest modes that leave at most this share of the norm that all the kept ones hold."""
        left_out = np.cumsum(self.singular_values[::-1] ** 2)
        return int(np.count_nonzero(left_out > tolerance**2 * left_out[-1]))

    def project(self, rows: np.ndarray) -> np.ndarray:
        """Takes (snapshot, value) to the coefficients (snapshot, mode)."""
        return (rows - self.mean) @ self.modes

    def reconstruct(self, coefficients: np.ndarray) -> np.ndarray:
        """Takes coefficients (snapshot, mode) to (snapshot, value)."""
        return self.mean + coefficients @ self.modes.T


def streamed_pod(pieces: Iterable[np.ndarray], count: int) -> Pod:
    """Returns the uncentred POD of rows that come a piece at a time. Only its spatial side means anything.

    The modes so far, times their singular values, stand in for the earlier rows. What each piece cuts off is lost,
    so a caller should ask for some more modes than it needs.
    """
    remaining = iter(pieces)
    pod = Pod(next(remaining), count, centred=False)
    for rows in remaining:
        rows = np.concatenate([pod.sized_modes.T, rows])
        del pod  # On a large mesh, each of these arrays counts.
        pod = Pod(rows, count, centred=False)
    return pod


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    """Normalises orthogonal columns and keeps their signs. Dividing would fail on those that are nearly zero."""
    q, r = np.linalg.qr(columns)
    return q * np.where(r.diagonal() < 0, -1, 1)
