"""The error that chooses the checkpoint. It does not depend on the loss, and never sees a test time."""

import numpy as np
import torch

from hpc_ldm.data.reader import Store
from hpc_ldm.data.splits import intervals
from hpc_ldm.model.network import Network
from hpc_ldm.model.query import substeps_for
from hpc_ldm.training.loss import RelativeError
from hpc_ldm.training.replicas import Replicas

_SNAPSHOTS = 26
_BATCH = 16


class Validator:
    """Rolls the `val` split out from its initial states over [0, T2]. Without one, `train` stands in."""

    def __init__(self, store: Store, stride: int, replicas: Replicas) -> None:
        splits = store.manifest.splits
        self._replicas = replicas
        by_length: dict[int, list[tuple[np.ndarray, ...]]] = {}
        for number in (splits.get("val") or splits["train"])[replicas.share]:
            visible = np.arange(0, intervals(store.manifest, store.times(number))["validation"].stop, stride)
            chosen = visible[np.unique(np.linspace(0, len(visible) - 1, _SNAPSHOTS).round().astype(int))]
            trajectory = store.read(number, chosen)
            by_length.setdefault(len(chosen), []).append((trajectory.t, trajectory.mu, trajectory.u))
        self._batches = [
            [torch.from_numpy(np.stack(arrays)) for arrays in zip(*group[first : first + _BATCH], strict=True)]
            for group in by_length.values()
            for first in range(0, len(group), _BATCH)
        ]

    @torch.no_grad()
    def __call__(self, network: Network, relative_error: RelativeError) -> float:
        totals = torch.zeros(2, dtype=torch.float64, device=network.device)
        for batch in self._batches:
            t, mu, u = (tensor.to(network.device) for tensor in batch)
            u = network.scaling(u)
            substeps = substeps_for(t, network.description.largest_step)
            path = network.dynamics(network.encode(u[:, 0]), t, mu, substeps, network.backend)
            errors = relative_error(network.decode(path), u)
            totals[0] += errors.sum(dtype=torch.float64)
            totals[1] += errors.numel()
        total, count = self._replicas.sum(totals).tolist()
        return total / count
