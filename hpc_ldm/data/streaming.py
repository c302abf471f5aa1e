"""Snapshots that stay in their shards until a batch needs them."""

import math
import os
import resource
import threading
import weakref
from collections.abc import Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from io import FileIO
from itertools import groupby
from pathlib import Path

import numpy as np

from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.errors import HpcLdmError


class _OpenShards:
    """Shards that stay open, up to a quarter of the process's files. On Lustre, every opening asks a server."""

    def __init__(self) -> None:
        self._files: dict[Path, FileIO] = {}
        self._most = min(resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 4, 4096)
        self._lock = threading.Lock()
        self._closing = ExitStack()
        weakref.finalize(self, self._closing.close)

    def opened(self, path: Path) -> AbstractContextManager[FileIO]:
        with self._lock:
            if path not in self._files and len(self._files) < self._most:
                self._files[path] = self._closing.enter_context(FileIO(path))
        return nullcontext(self._files[path]) if path in self._files else FileIO(path)


class StreamedSnapshots:
    """Snapshots on the disk, indexed like an array (snapshot, *space, field) by an array of numbers.

    It reads a snapshot's own bytes. HDF5 would read its whole chunk, and would hold the interpreter's lock
    while the training step needs it.
    """

    def __init__(self, store: DatasetStore, trajectories: Sequence[int], offsets: Sequence[np.ndarray]) -> None:
        """Takes the trajectories' numbers, and where each of their snapshots starts in its shard."""
        manifest = store.manifest
        self._store = store
        self._shards = _OpenShards()
        self._trajectories = trajectories
        self._offsets = np.concatenate(offsets)
        self._ends = np.cumsum([len(places) for places in offsets])
        self.shape = (len(self._offsets), *manifest.space, len(manifest.fields))
        self.dtype = np.dtype(manifest.precision)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, numbers: np.ndarray) -> np.ndarray:
        flat = numbers.ravel()
        rows = np.empty((len(flat), math.prod(self.shape[1:])), self.dtype)
        owners = np.searchsorted(self._ends, flat, side="right").tolist()
        shards = {owner: self._store.shard_of(self._trajectories[owner]) for owner in dict.fromkeys(owners)}
        paths = (shards[owner] for owner in owners)
        for path, reads in groupby(zip(paths, rows, self._offsets[flat].tolist(), strict=True), lambda read: read[0]):
            try:
                with self._shards.opened(path) as file:
                    if any(os.preadv(file.fileno(), [row.data], offset) < row.nbytes for _, row, offset in reads):
                        raise OSError("it is truncated")
            except OSError as error:
                raise HpcLdmError(f"{path} can no longer be read ({error}). {self._store.manifest.remedy()}") from error
        return rows.reshape(*numbers.shape, *self.shape[1:])
