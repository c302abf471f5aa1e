"""The loss of a model that pools a large mesh. A step sees cell averages and a sample of the nodes, never the mesh."""

import math
from copy import copy
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from hpc_ldm.config.schema import TrainSettings
from hpc_ldm.data.subsets import stratified
from hpc_ldm.data.training_set import TrainingSet
from hpc_ldm.model.base import CellCoder, Coder, Encoding
from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel
from hpc_ldm.training.batch import Batch
from hpc_ldm.training.distributed import DistributedContext
from hpc_ldm.training.loss import WindowLoss

_NODES_A_STEP = 2048
_MOST_SAMPLES = 8  # The steps take turns on so many samples of the nodes.
_SPARE_BYTES = 2**28  # The rows may take this much beyond what the snapshots leave of train.memory.
# Pilot runs mostly have the same cells, so each training set keeps its latest rows.
_LATEST: WeakKeyDictionary[TrainingSet, tuple[object, np.ndarray]] = WeakKeyDictionary()


class SampledRows:
    """A training set's snapshots as rows (cell and then sampled node, field), made as they are indexed."""

    def __init__(self, training_set: TrainingSet, coder: CellCoder) -> None:
        self._training_set = training_set
        self._averages = coder.averages
        self._device = next(coder.parameters()).device
        nodes = math.prod(training_set.u.shape[1:-1])
        samples = int(np.clip(nodes // _NODES_A_STEP, 1, _MOST_SAMPLES))
        chosen = stratified(nodes, samples * _NODES_A_STEP, seed=1)
        self.nodes = np.random.default_rng(0).permuted(chosen.reshape(-1, samples), axis=1).T.copy()  # (sample, node)
        self.shape: tuple[int, ...] = (
            len(training_set.t),
            math.prod(coder.cells) + len(chosen),
            training_set.u.shape[-1],
        )
        self.dtype = training_set.u.dtype
        self.noise_share = min(1.0, math.prod(coder.cells) / nodes) ** 0.5  # An average has this share of white noise.

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, numbers: np.ndarray) -> np.ndarray:
        rows = np.empty((numbers.size, *self.shape[1:]), self.dtype)
        level = self._training_set.zero_level  # Sums without an offset keep their digits.
        done = 0
        for u in self._training_set.in_pieces(numbers.ravel()):
            averages, sampled = np.split(rows[done : done + len(u)], [-self.nodes.size], 1)
            sampled[:] = u.reshape(len(u), -1, u.shape[-1])[:, self.nodes.ravel()]
            u -= level
            averages[:] = self._averages(torch.from_numpy(u).to(self._device)).flatten(1, -2).numpy(force=True) + level
            done += len(u)
        return rows.reshape(*numbers.shape, *self.shape[1:])


def sampled_set(
    training_set: TrainingSet, rows: SampledRows, cells: object, context: DistributedContext
) -> TrainingSet:
    """Returns a view whose snapshots are the rows. They are made once and held, if train.memory has room for them."""
    view = copy(training_set)
    view.spread = training_set.spread * rows.noise_share
    view.snapshot_bytes = rows.dtype.itemsize * math.prod(rows.shape[1:])
    view.u = rows
    held = 0 if training_set.streams else len(rows) * training_set.snapshot_bytes
    if held + len(rows) * view.snapshot_bytes > training_set.budget + _SPARE_BYTES:
        return view
    if _LATEST.get(training_set, (None,))[0] != cells:
        _LATEST.pop(training_set, None)
        _LATEST[training_set] = (cells, _all_rows(rows, context))
    view.u = _LATEST[training_set][1]
    view.streams = False
    return view


def _all_rows(rows: SampledRows, context: DistributedContext) -> np.ndarray:
    """The ranks share the pass over the data, a few rows at a time."""
    held = np.empty(rows.shape, rows.dtype)
    for numbers in np.array_split(np.arange(len(rows)), math.ceil(held.nbytes / 2**25)):
        held[numbers] = np.concatenate(context.map(rows.__getitem__, np.array_split(numbers, context.size)))
    return held


@dataclass(frozen=True)
class _StepCoder:
    """The autoencoder as one step sees it: from rows, to one sample's nodes. Both are shifted alike."""

    coder: CellCoder
    nodes: Tensor
    shifts: tuple[int, ...]

    def encode(self, u: Tensor, backend: str) -> Encoding:
        averages = u[:, : math.prod(self.coder.cells)].unflatten(1, self.coder.cells)
        if any(self.shifts):
            averages = averages.roll(self.shifts, tuple(range(1, 1 + len(self.shifts))))
        return self.coder.encode_averages(averages, backend)

    def decode(self, z: Tensor, backend: str) -> Tensor:
        return self.coder.decode_shifted(z, self.nodes, self.shifts, backend)


class SampledLoss(WindowLoss):
    """`WindowLoss` on windows of sampled rows. Errors are those at the step's nodes, and shifts are by whole cells."""

    nodes: Tensor

    def __init__(
        self,
        model: LatentDynamicsModel,
        rows: SampledRows,
        training_set: TrainingSet,
        settings: TrainSettings,
        context: DistributedContext,
    ) -> None:
        super().__init__(model, training_set, settings, context)
        self.register_buffer("nodes", torch.from_numpy(rows.nodes).to(model.device), persistent=False)

    def _coder_and_targets(self, windows: Batch) -> tuple[Coder, Tensor]:
        coder = self.model.autoencoder.cell_coder()
        assert coder is not None
        random = np.random.default_rng([self.settings.seed, windows.step, 1])
        sample = windows.step % len(self.nodes)
        periods = self.model.spec.periods if self.settings.shifts else None
        shifts = [
            int(random.integers(side)) if period else 0
            for side, period in zip(coder.cells, periods or (), strict=False)
        ]
        count = self.nodes.shape[1]
        targets = windows.targets.flatten(0, 1).narrow(1, math.prod(coder.cells) + sample * count, count)
        return _StepCoder(coder, self.nodes[sample], tuple(shifts)), targets
