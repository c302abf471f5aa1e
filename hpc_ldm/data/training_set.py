"""The training set of a dataset, in memory or streamed."""

import hashlib
import math
from collections.abc import Callable, Collection, Iterator
from copy import copy
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array

from hpc_ldm.data.dataset import DatasetStore, SharedMap
from hpc_ldm.data.outliers import usual_runs
from hpc_ldm.data.polynomials import lagrange_weights, slope_weights
from hpc_ldm.data.signals import Signal
from hpc_ldm.data.splits import kept_count, training_snapshots
from hpc_ldm.data.streaming import StreamedSnapshots
from hpc_ldm.data.subsets import stratified
from hpc_ldm.data.survey import VALUES_A_READ
from hpc_ldm.data.time_steps import typical_step
from hpc_ldm.data.trajectory import field_ranges, joined_ranges, real_array
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.machine import require_memory

_SAMPLED_VALUES = 2**21
_FEWEST_SAMPLED = 8
_SLOPE_NODES = 7


class Snapshots(Protocol):
    """Snapshots that are not in memory, indexed like an array (snapshot, ..., field) by an array of numbers."""

    shape: tuple[int, ...]
    dtype: np.dtype

    def __len__(self) -> int: ...
    def __getitem__(self, numbers: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class _Summary:
    """What the first pass over the data finds in one trajectory."""

    mu: np.ndarray
    signal: Signal | None
    ranges: np.ndarray  # (lowest and highest, field)
    initial_digest: bytes
    offsets: np.ndarray | None  # A streamed trajectory has these places in its shard.


class TrainingSet:
    """Every `stride`-th snapshot of the `train` split on [0, T1], laid end to end.

    Gradients and scaling see nothing else. More than `budget` bytes of them stay on the disk, which changes no result.
    """

    def __init__(
        self,
        store: DatasetStore,
        stride: int,
        budget: float = math.inf,
        shared_map: SharedMap = map,
        left_out: Collection[int] = (),
    ) -> None:
        manifest = store.manifest
        numbers = [number for number in manifest.splits["train"] if number not in left_out]
        self.numbers = numbers
        self.budget = budget
        self.geometry = store.geometry()
        times = [t[training_snapshots(manifest, t, 1)] for t in shared_map(store.times, numbers)]
        self.lengths = np.array([len(t[::stride]) for t in times])
        if self.lengths.max() < 2:
            raise HpcLdmError(f"train.stride = {stride} leaves one snapshot of each trajectory. Lower it.")
        self.times = times  # These have every snapshot's time, whatever the stride.
        self.typical_step = typical_step(times)
        self.starts = np.cumsum(self.lengths) - self.lengths
        self.t = np.concatenate([t[::stride] for t in times])
        snapshot = (*manifest.space, len(manifest.fields))
        dtype = np.dtype(manifest.precision)
        self.snapshot_size = math.prod(snapshot)
        self.snapshot_bytes = dtype.itemsize * self.snapshot_size

        self.u: np.ndarray | Snapshots
        size = len(self.t) * self.snapshot_bytes
        self.streams = size > budget
        summarise = partial(self._summarise, store, stride)
        if self.streams:
            summaries = list(shared_map(summarise, range(len(numbers))))
            offsets = [one.offsets for one in summaries]
            self.u = StreamedSnapshots(store, numbers, offsets)
        else:
            require_memory(size, "The training snapshots", "Lower train.memory, so that they are streamed.")
            self.u = np.empty((len(self.t), *snapshot), dtype)
            summaries = [summarise(index, self.u[start:]) for index, start in enumerate(self.starts)]
        self.mu = np.stack([one.mu for one in summaries])
        # If the runs have inputs, each has a signal with all its rows in [0, T1], whatever the stride.
        self.signals = [one.signal for one in summaries if one.signal]
        ranges = np.stack([one.ranges for one in summaries])
        self.low, self.high = joined_ranges(ranges).astype(dtype)
        # A field's size is measured from zero, or from the nearer end of a range without it: an offset would hide it.
        self.zero_level = np.zeros_like(self.low).clip(*joined_ranges(ranges[usual_runs(ranges)]).astype(dtype))
        self._starts_alike = len({one.initial_digest for one in summaries}) == len(set(self.t[self.starts])) == 1

    def held_back(self, share: float) -> "TrainingSet":
        """Returns a view in which each trajectory ends sooner by this share."""
        view = copy(self)
        view.lengths = kept_count(self.lengths, share)
        return view

    @property
    def last_times(self) -> np.ndarray:
        return self.t[self.starts + self.lengths - 1]

    @cached_property
    def spread(self) -> np.ndarray:
        """Each field's standard deviation."""
        return self.sample().reshape(-1, self.u.shape[-1]).std(0, dtype=np.float64)

    def sample(self) -> np.ndarray:
        """Returns evenly spaced snapshots, enough to find scales."""
        return self.u[self._sampled()]

    def in_pieces(self, numbers: np.ndarray, least: int = 1) -> Iterator[np.ndarray]:
        """Yields these snapshots, at `least` so many at a time."""
        size = max(least, VALUES_A_READ // self.snapshot_size)
        return (self.u[numbers[first : first + size]] for first in range(0, len(numbers), size))

    def sample_owners(self) -> np.ndarray:
        """Returns the index of the trajectory that each snapshot of `sample` is from."""
        return self.owners(self._sampled())

    def owners(self, numbers: np.ndarray) -> np.ndarray:
        """Returns the index of the trajectory that each of these snapshots is from."""
        return np.searchsorted(self.starts, numbers, side="right") - 1

    def times_at(self, places: np.ndarray) -> np.ndarray:
        """A place is a snapshot's number, or lies between two."""
        before = places.astype(int)
        return self.t[before] + (places - before) * (self.t.take(before + 1, mode="clip") - self.t[before])

    def states_at(self, places: np.ndarray, nodes: int) -> np.ndarray:
        """Returns the snapshots at `places`. Between two, it is the polynomial in time through the nearest `nodes`."""
        return self._combined(places, nodes, lagrange_weights) if nodes else self.u[places.astype(int)]

    def slopes_at(self, places: np.ndarray) -> np.ndarray:
        """Returns the slopes in time of the polynomials through the nearest snapshots. An initial state's is zero."""
        slopes = self._combined(places, _SLOPE_NODES, slope_weights)
        slopes[np.isin(places, self.starts)] = 0  # A query does not give one either.
        return slopes

    def _combined(
        self, places: np.ndarray, nodes: int, weigh: Callable[[np.ndarray, np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """Sums the nearest `nodes` snapshots, with weights that come from their distances in time."""
        before = places.astype(int)
        trajectory = self.owners(before)
        first = self.starts[trajectory]
        end = self.starts[trajectory] + self.lengths[trajectory]
        numbers = np.maximum(first, np.minimum(before - (nodes - 1) // 2, end - nodes))[..., None] + np.arange(nodes)
        exists = numbers < end[..., None]
        numbers = np.minimum(numbers, end[..., None] - 1)
        weights = weigh(self.t[numbers] - self.times_at(places)[..., None], exists)
        u = self.u
        if not isinstance(u, np.ndarray):
            distinct, numbers = np.unique(numbers, return_inverse=True)
            u = u[distinct]
        rows = (weights.astype(u.dtype).ravel(), numbers.ravel(), np.arange(0, numbers.size + 1, nodes))
        states = csr_array(rows, (places.size, len(u))) @ u.reshape(len(u), -1)  # A sparse product gathers no copy.
        return states.reshape(*places.shape, *u.shape[1:])

    def shared_initial_state(self) -> np.ndarray | None:
        return self.u[self.starts[:1]][0] if self._starts_alike else None

    def _sampled(self) -> np.ndarray:
        stride = math.ceil(len(self.t) * self.snapshot_size / _SAMPLED_VALUES)
        if stride * _FEWEST_SAMPLED <= len(self.t) or stride == 1:
            return np.arange(0, len(self.t), stride)
        # So few would all be initial states, if they were a whole number of runs apart.
        return stratified(len(self.t), _FEWEST_SAMPLED, seed=0)

    def _summarise(self, store: DatasetStore, stride: int, index: int, out: np.ndarray | None = None) -> _Summary:
        """Reads a trajectory a piece at a time, and copies it into `out`."""
        number = self.numbers[index]
        length = self.lengths[index]
        ranges = []
        digest = b""
        piece = max(1, VALUES_A_READ // self.snapshot_size)
        for first in range(0, length, piece):
            last = min(first + piece, length) - 1
            one = store.read(number, np.s_[first * stride : last * stride + 1 : stride])
            u = real_array(one.u, f"{store.folder}, trajectory {number}: u", store.manifest.precision)
            digest = digest or hashlib.sha256((u[0] + 0).tobytes()).digest()  # Adding zero makes -0 into 0.
            ranges.append(field_ranges(u))
            if out is not None:
                out[first : last + 1] = u
        offsets = store.offsets(number)[::stride][:length].copy() if out is None else None
        signal = one.signal and one.signal.until(self.times[index][-1])
        return _Summary(one.mu, signal, joined_ranges(ranges), digest, offsets)
