"""Snapshots that stay in their shards until a batch needs them."""

import math
import os
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path

import numpy as np

from hpc_ldm.data.shards import REMEDY
from hpc_ldm.errors import HpcLdmError


class StreamedSnapshots:
    """Snapshots on the disk, indexed like an array (snapshot, *space, field) by an array of numbers.

    It reads a snapshot's own bytes. HDF5 would read its whole chunk, and would hold the interpreter's lock
    while the training step needs it.
    """

    def __init__(
        self, paths: Sequence[Path], offsets: Sequence[np.ndarray], snapshot: tuple[int, ...], dtype: np.dtype
    ) -> None:
        """Takes each trajectory's shard, and where each of its snapshots starts in it."""
        self._paths = paths
        self._offsets = np.concatenate(offsets)
        self._ends = np.cumsum([len(places) for places in offsets])
        self.shape = (len(self._offsets), *snapshot)
        self.dtype = dtype

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, numbers: np.ndarray) -> np.ndarray:
        flat = numbers.ravel()
        rows = np.empty((len(flat), math.prod(self.shape[1:])), self.dtype)
        paths = (self._paths[index] for index in np.searchsorted(self._ends, flat, side="right").tolist())
        for path, reads in groupby(zip(paths, rows, self._offsets[flat].tolist(), strict=True), lambda read: read[0]):
            try:
                with path.open("rb", buffering=0) as file:
                    if any(os.preadv(file.fileno(), [row.data], offset) < row.nbytes for _, row, offset in reads):
                        raise OSError("it is truncated")
            except OSError as error:
                raise HpcLdmError(f"{path} can no longer be read ({error}). {REMEDY}") from error
        return rows.reshape(*numbers.shape, *self.shape[1:])
