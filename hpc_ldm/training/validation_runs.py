"""Snapshots of validation runs. Those of a large mesh are a fixed sample of its nodes, which stays in memory."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
from torch import Tensor

from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.subsets import stratified
from hpc_ldm.data.survey import VALUES_A_READ
from hpc_ldm.data.trajectory import Excerpt
from hpc_ldm.model.data_statistics import MOST_WHOLE_NODES
from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel

_SAMPLED_NODES = 8192
_KEPT_BYTES = 2**27
# The validators of a run's pilots and of the run itself share what they have read.
_KEPT: WeakKeyDictionary[DatasetStore, dict[tuple[int, bytes], Excerpt]] = WeakKeyDictionary()


class ValidationRuns:
    """Reads runs, and decodes a model's states at the same nodes."""

    def __init__(self, store: DatasetStore) -> None:
        self._store = store
        self._fields = len(store.manifest.fields)
        self._count = math.prod(store.manifest.space)
        # The seed is not that of training's samples.
        self.nodes = stratified(self._count, _SAMPLED_NODES, seed=2) if self._count > MOST_WHOLE_NODES else None
        self._kept = _KEPT.setdefault(store, {})

    def values(self, snapshots: int) -> int:
        """Counts the values that `read` gives for so many snapshots."""
        return self._fields * (
            snapshots * self._count if self.nodes is None else self._count + snapshots * len(self.nodes)
        )

    def keep(self, runs: Iterable[tuple[int, np.ndarray]]) -> None:
        """Reads the samples of these runs' snapshots now, as far as there is room, so that no timing includes that."""
        for number, snapshots in () if self.nodes is None else runs:
            if sum(one.u.nbytes for one in self._kept.values()) < _KEPT_BYTES:
                self._kept[number, snapshots.tobytes()] = self._sampled(number, snapshots)

    def read(self, number: int, snapshots: np.ndarray) -> tuple[np.ndarray, Excerpt]:
        """Returns the first of these snapshots whole, and all of them at the nodes."""
        if self.nodes is None:
            one = self._store.read(number, snapshots)
            return one.u[0], one
        return self._store.read(number, snapshots[:1]).u[0], self._sampled(number, snapshots)

    def decoder(self, model: LatentDynamicsModel) -> Callable[[Tensor], Tensor]:
        """Returns a function from latent states to scaled values at the nodes."""
        if self.nodes is None:
            return partial(model.autoencoder.decode, backend=model.backend)
        return model.autoencoder.node_decoder(self.nodes, model.backend).decode

    def _sampled(self, number: int, snapshots: np.ndarray) -> Excerpt:
        if kept := self._kept.get((number, snapshots.tobytes())):
            return kept
        times = []
        values = []
        for piece in np.array_split(
            snapshots, min(len(snapshots), math.ceil(len(snapshots) * self._count * self._fields / VALUES_A_READ))
        ):
            one = self._store.read(number, piece)
            times.append(one.t)
            values.append(one.u.reshape(len(piece), -1, self._fields)[:, self.nodes])
        t = np.concatenate(times)
        return replace(one, t=t, u=np.concatenate(values), inputs=one.signal and one.signal.at(t))
