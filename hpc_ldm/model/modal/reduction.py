"""The training set's POD basis, and some of its runs in that basis. Every modal model of a dataset starts from them."""

import math
from dataclasses import dataclass
from functools import reduce
from weakref import WeakKeyDictionary

import numpy as np

from hpc_ldm.config.schema import MOST_SEARCHED_MODES
from hpc_ldm.data.signals import Signal
from hpc_ldm.data.subsets import evenly_spaced
from hpc_ldm.data.training_set import TrainingSet
from hpc_ldm.machine import require_memory
from hpc_ldm.model.data_statistics import DataStatistics
from hpc_ldm.model.pod import streamed_pod
from hpc_ldm.model.projection import SMALLEST_NORM, Projection
from hpc_ldm.model.scaling import FieldScaling
from hpc_ldm.model.spec import ModelSpec

# Unless more modes are stated, the basis has at most so many values.
_BASIS_VALUES = 2**24
_FEWEST_MODES = 16
_ROUNDING = 3e-8  # Singular values below this share of the largest are noise of float32.
_BASIS_SNAPSHOTS = 8192
# The fit has this many runs, as far as they have at most so many snapshots and values together.
_RUNS = (8, 256)
_SNAPSHOTS = 2**16
_VALUES = 2**28  # The basis is made of about as many.


@dataclass(frozen=True)
class ReducedRun:
    """A run's times, its parameters, its projected snapshots and its inputs."""

    t: np.ndarray
    mu: np.ndarray
    rows: np.ndarray
    signal: Signal | None


@dataclass(frozen=True)
class Reduction:
    """A basis, and the runs that least squares are fitted to."""

    projection: Projection
    runs: list[ReducedRun]
    floor: np.ndarray  # Each field's norm counts as at least this.

    @property
    def rank(self) -> int:
        return len(self.projection.modes)


_KNOWN: WeakKeyDictionary[TrainingSet, dict[object, Reduction]] = WeakKeyDictionary()


def reduction_of(spec: ModelSpec, statistics: DataStatistics) -> Reduction:
    """Reads the training set twice, once for all the specs that share their scaling and their trained times."""
    data = statistics.training_set
    usual = int(np.clip(_BASIS_VALUES // data.snapshot_size, _FEWEST_MODES, MOST_SEARCHED_MODES))
    key = (spec.fields, spec.last_time, max(usual, spec.settings.modes or 0))
    known = _KNOWN.setdefault(data, {})
    if key not in known:
        known[key] = reduced(data, _projection(spec, data, key[-1]), spec.last_time, fitted_runs(data, spec.last_time))
    return known[key]


def _projection(spec: ModelSpec, data: TrainingSet, count: int) -> Projection:
    """Snapshots count by their relative size, as their errors do.

    A lone run is centred. Several keep their zero, so that a linear problem's model scales with its initial state.
    """
    kept = count + count // 3
    require_memory(48 * kept * data.snapshot_size, f"A basis of {count} modes", "Lower model.modes.")
    radius = FieldScaling(spec).radius.double().numpy()
    visible = np.flatnonzero(data.t <= spec.last_time)
    sample = data.sample().reshape(-1, data.snapshot_size // len(radius), len(radius))
    origin = np.broadcast_to(data.zero_level, sample.shape[1:]).astype(np.float64)
    typical = np.linalg.norm((sample - origin) / radius, axis=(1, 2)).mean() or 1.0

    def weighed(u: np.ndarray) -> np.ndarray:
        rows = np.empty((len(u), *origin.shape))
        for row, snapshot in zip(rows, u.reshape(rows.shape), strict=True):
            norm = np.linalg.norm((snapshot - data.zero_level.astype(np.float64)) / radius)
            np.multiply(snapshot - origin, 1 / (radius * max(norm, SMALLEST_NORM * typical)), out=row)
        return rows.reshape(len(u), -1)

    drawn = np.random.default_rng(0).permutation(visible)[
        : int(np.clip(_VALUES // data.snapshot_size, 4 * kept, _BASIS_SNAPSHOTS))
    ]
    numbers = np.union1d(drawn, data.starts[evenly_spaced(len(data.starts), _RUNS[1])])
    if len(data.mu) == 1:
        total = reduce(np.add, (u.sum(0, dtype=np.float64) for u in data.in_pieces(numbers)))
        origin = total.reshape(origin.shape) / len(numbers)
    groups = np.array_split(numbers, math.ceil(len(numbers) / kept))
    pod = streamed_pod((weighed(data.u[group]) for group in groups), kept)
    rank = int(np.clip(np.count_nonzero(pod.singular_values > _ROUNDING * math.sqrt(len(numbers))), 1, count))
    size = float(np.sqrt(np.mean(((sample - origin) / radius) ** 2) * data.snapshot_size)) or 1.0
    return Projection(origin, radius, pod.modes.T[:rank].reshape(rank, *origin.shape).astype(np.float32), size)


def fitted_runs(data: TrainingSet, last_time: float) -> list[int]:
    """The runs at the ends of each parameter's range come first, so that the fit need not extrapolate."""
    room = min(_SNAPSHOTS, _VALUES // data.snapshot_size) // data.lengths.mean()
    order = np.r_[data.mu.argmin(0), data.mu.argmax(0), np.random.default_rng(0).permutation(len(data.mu))]
    has_a_gap = (data.lengths > 1) & (data.t.take(data.starts + 1, mode="clip") <= last_time)
    return [run for run in dict.fromkeys(order.tolist()) if has_a_gap[run]][: int(np.clip(room, *_RUNS))]


def reduced(data: TrainingSet, projection: Projection, last_time: float, chosen: list[int]) -> Reduction:
    runs = []
    for run in chosen:
        t = data.t[data.starts[run] :][: data.lengths[run]]
        signal = data.signals[run] if data.signals else None
        runs.append(ReducedRun(t[t <= last_time], data.mu[run], projection.run(data, run)[t <= last_time], signal))
    typical = np.median([projection.norms(run.rows).mean(0) for run in runs], 0)
    return Reduction(projection, runs, np.where(typical > 0, SMALLEST_NORM * typical, 1.0))
