"""The error that chooses the checkpoint. It does not depend on the loss, and never sees a test time."""

import math
from collections.abc import Collection
from itertools import starmap

import numpy as np
import torch

from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.manifest import Manifest
from hpc_ldm.data.splits import intervals, spread_snapshots
from hpc_ldm.model.conditions import Conditions
from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel
from hpc_ldm.training.distributed import DistributedContext
from hpc_ldm.training.loss import RelativeError

_SNAPSHOTS = 26
_LARGEST_BATCH = 16
_VALUES_A_BATCH = 2**21


def validation_split(manifest: Manifest) -> str:
    return "val" if manifest.splits.get("val") else "train"


class Validator:
    """The validation error: that of the `val` split, rolled out from its initial states over [0, T2].

    Without one, `train` stands in, and the mean is geometric: a lone trajectory's few held-out times have errors
    that would drown the rest. Each rank takes its share, and reads it a batch at a time.

    The runs that were `left_out` of training take no part. An error of an outlying run that is `capped` counts as
    100 % at most, so that it neither drowns the others nor makes every validation infinite.
    """

    def __init__(
        self,
        store: DatasetStore,
        stride: int,
        context: DistributedContext,
        left_out: Collection[int] = (),
        capped: Collection[int] = (),
    ) -> None:
        manifest = store.manifest
        self._store = store
        self._context = context
        self._capped = capped
        self._is_geometric = validation_split(manifest) == "train"
        by_length: dict[int, list[tuple[int, np.ndarray]]] = {}
        numbers = [number for number in manifest.splits[validation_split(manifest)] if number not in left_out]
        for number in numbers[context.share]:
            visible = np.arange(0, intervals(manifest, store.times(number))["validation"].stop, stride)
            chosen = visible[spread_snapshots(len(visible), _SNAPSHOTS)]
            by_length.setdefault(len(chosen), []).append((number, chosen))
        values = _SNAPSHOTS * math.prod(manifest.space) * len(manifest.fields)
        size = min(_LARGEST_BATCH, max(1, _VALUES_A_BATCH // values))
        self._batches = [group[i : i + size] for group in by_length.values() for i in range(0, len(group), size)]

    @torch.no_grad()
    def __call__(self, model: LatentDynamicsModel, relative_error: RelativeError) -> float:
        totals = torch.zeros(2, dtype=torch.float64, device=model.device)
        for batch in self._batches:
            trajectories = list(starmap(self._store.read, batch))
            t = torch.from_numpy(np.stack([one.t for one in trajectories])).to(model.device)
            u = torch.from_numpy(np.stack([one.u for one in trajectories])).to(model.device)
            decoded = model(u[:, :1], t, Conditions.of(trajectories, model.device)).decoded.unflatten(0, t.shape)
            errors = relative_error.physical(model.scaling.centre + model.scaling.radius * decoded.double(), u)
            for row, (number, _) in enumerate(batch):
                if number in self._capped:
                    errors[row] = errors[row].nan_to_num(1.0).clamp_max(1.0)
            totals[0] += ((errors + 1e-12).log() if self._is_geometric else errors).sum(dtype=torch.float64)
            totals[1] += errors.numel()
        total, count = self._context.sum(totals).tolist()
        return math.exp(total / count) if self._is_geometric else total / count
