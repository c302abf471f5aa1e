"""A finished model's true errors on data that gave no gradients, beside its indicators."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.splits import intervals
from hpc_ldm.data.subsets import stratified
from hpc_ldm.data.trajectory import Excerpt
from hpc_ldm.model.conditions import Conditions
from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel
from hpc_ldm.model.trust.fitting import MeasuredRun
from hpc_ldm.model.trust.indicators import IndicatorProbe, crowded_snapshots
from hpc_ldm.model.trust.novelty import Starts
from hpc_ldm.model.trust.scaled_coder import ScaledCoder, root_mean_square

_SNAPSHOTS = (6, 64)  # A run gives so many, as far as they have the next number of values.
_VALUES_A_RUN = 2**22
_RUNS = (6, 64)
_VALUES = 2**26
_POINTS = 128
_MAGNIFIED = 1024
_NOISE_MARGIN = 1.2  # The noise may be so many times its estimate.


def run_count(snapshot_size: int) -> int:
    """Counts the runs that a calibration can afford."""
    return int(np.clip(_VALUES // (_snapshot_count(snapshot_size) * snapshot_size), *_RUNS))


def read_run(store: DatasetStore, number: int, in_pairs: bool) -> Excerpt:
    """Reads some snapshots up to T2. Noise can be told from a model's error only `in_pairs` of neighbours."""
    count = max(1, intervals(store.manifest, store.times(number))["validation"].stop)
    most = _snapshot_count(math.prod(store.manifest.space) * len(store.manifest.fields))
    if in_pairs and count > most:
        firsts = crowded_snapshots(count - 1, most // 2)
        return store.read(number, np.union1d(firsts, firsts + 1))
    return store.read(number, crowded_snapshots(count, most))


def _snapshot_count(size: int) -> int:
    return int(np.clip(_VALUES_A_RUN // size, *_SNAPSHOTS))


@dataclass(frozen=True)
class ErrorMeter:
    """Rolls a model and its twin out along stored runs."""

    model: LatentDynamicsModel
    twin: LatentDynamicsModel
    coder: ScaledCoder
    probe: IndicatorProbe
    noise: np.ndarray  # Each scaled field is said to have this much.

    @torch.no_grad()
    @np.errstate(all="ignore")
    def measure(self, one: Excerpt, lost: np.ndarray, after: float) -> MeasuredRun | None:
        """Only the times `after` this one count. Returns None if none does, or if the rollout is not finite."""
        u0 = torch.from_numpy(one.u[:1])
        query = (u0, torch.from_numpy(one.t[None]), Conditions.of([one], "cpu"), self.model.spec.tolerance)
        paths = [model.latent_path(*query) for model in (self.model, self.twin)]
        readout = self.model.whole_field()
        own, other = (self.coder.scaled(torch.cat(list(readout.pieces(iter([z]), u0))).numpy()) for z in paths)
        residual = own - self.coder.scaled(one.u)
        counts = (one.t > after) & one.u.reshape(len(one.t), -1).any(1)
        if len(one.t) < 2 or not (counts.any() and np.isfinite(root_mean_square(residual)).all()):
            return None
        z, twin = (path.flatten(2).numpy() for path in paths)
        inputs = None if one.inputs is None else one.inputs[None]
        found = self.probe.measure(z, twin, one.t[None], one.mu[None], inputs, Starts(lost, np.zeros(1), None))
        errors = root_mean_square(residual)
        share = self._models_share(residual, one.t) if self.noise.any() else np.ones(errors.shape[1])
        above = own - self.coder.zero_levels
        points = np.empty((len(own), 1 + min(own.shape[1], _POINTS), own.shape[2]), int)
        points[:, 0] = np.abs(above).argmax(1)
        points[:, 1:] = stratified(own.shape[1], _POINTS, seed=0)[:, None]
        at_points = partial(np.take_along_axis, indices=points, axis=1)
        return MeasuredRun(
            found=found,
            error=(errors * np.sqrt(share))[None],
            twin=np.nan_to_num(self._distances(z[0], twin[0], other - own), posinf=0.0)[None],
            counts=counts[None],
            noise=np.sqrt(np.mean(errors**2, 0) * (1 - share)),
            point_error=(np.abs(at_points(residual)) * np.sqrt(share))[None],
            above=at_points(above)[None],
            apart=(at_points(other) - at_points(own))[None],
        )

    def _distances(self, z: np.ndarray, twin: np.ndarray, apart: np.ndarray) -> np.ndarray:
        """Measures how far the twin's fields are `apart`. A projection can show that even below float32's rounding."""
        if not self.coder.is_projection:
            return root_mean_square(apart)
        return root_mean_square(self.coder.decode(z + _MAGNIFIED * (twin - z)) - self.coder.decode(z)) / _MAGNIFIED

    def _models_share(self, residual: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Finds each field's share of the squared residual that is no noise: that which lasts to the next snapshot."""
        gaps = np.diff(t)
        first = np.flatnonzero(gaps <= 1.01 * np.median(gaps))
        squares = np.mean(np.square(residual, dtype=np.float64), (0, 1)) + 1e-300
        lasting = np.mean(residual[first] * residual[first + 1], (0, 1), np.float64) / squares
        resolved = 1 / math.sqrt(len(first) * residual.shape[1])
        return np.clip(np.maximum(lasting, 1 - (_NOISE_MARGIN * self.noise) ** 2 / squares), resolved, 1)
