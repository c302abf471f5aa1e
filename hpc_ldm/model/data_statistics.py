"""What the training set shows of its problem. The defaults are made of these."""

import math
from functools import cached_property

import numpy as np

from hpc_ldm.config.schema import ParameterScale
from hpc_ldm.data.quadrature import quadrature_rules
from hpc_ldm.data.regrid import Nodes
from hpc_ldm.data.splits import spread_snapshots
from hpc_ldm.data.training_set import TrainingSet
from hpc_ldm.model.facts.courses import Course, clock_gain, order_errors
from hpc_ldm.model.facts.integrals import Integrals, find_integrals
from hpc_ldm.model.facts.noise import ORDER, noise_level
from hpc_ldm.model.facts.period import shared_period
from hpc_ldm.model.facts.source import Coordinate, source_coordinates
from hpc_ldm.model.facts.transforms import best_transforms, is_rate
from hpc_ldm.model.pod import Pod

_MOST_SNAPSHOTS = 256
_MOST_VALUES = 2**23
# The courses have up to this many runs, times and modes, and are made of about this many values.
_COURSE_RUNS = 48
_COURSE_TIMES = 1024
_COURSE_MODES = 48
_COURSE_VALUES = 2**26
_FAST_START = 30
_RATE_RANGE = 200


class DataStatistics:
    """Facts about a training set, estimated from a seeded sample of up to 256 of its snapshots."""

    def __init__(self, training_set: TrainingSet, noise: float | None = None) -> None:
        """A stated level of `noise` takes the place of the estimate."""
        self.training_set = training_set
        self._stated_noise = noise
        self.is_mesh = training_set.geometry.coords is not None
        self.nodes = Nodes.of(training_set.geometry, training_set.u.shape[1:-1])
        self._most = int(np.clip(_MOST_VALUES // training_set.snapshot_size, 2, _MOST_SNAPSHOTS))
        followed = np.setdiff1d(np.arange(len(training_set.t)), training_set.starts + training_set.lengths - 1)
        self._numbers = np.sort(np.random.default_rng(0).permutation(followed)[: self._most])

    @property
    def snapshots(self) -> np.ndarray:
        """The sample that the statistics come from."""
        return self.training_set.u[self._numbers]

    def rank(self, tolerance: float) -> int:
        """Counts the POD modes that hold all but this share of the sample's variation, and stand above its noise."""
        loudest_noise = 1.1 * self.noise * (math.sqrt(len(self._sample)) + math.sqrt(self._sample[0].size))
        return min(self._pod.rank(tolerance), int(np.count_nonzero(self._pod.singular_values > loudest_noise)))

    def change_time(self, after_start: bool = False) -> float:
        """Returns the time in which a typical snapshot moves by the data's spread, or less if a few are far faster."""
        change = (self._standard(self._numbers + 1) - self._sample).reshape(len(self._sample), -1)
        t = self.training_set.t[self._numbers]
        gaps = np.diff(self.training_set.t)[self._numbers]
        rates = np.sqrt((np.mean(change**2, 1) - 2 * self.noise**2).clip(0)) / gaps
        if after_start:
            rates = rates[t >= min(t.max(), self.training_set.t.min() + np.ptp(self.training_set.t) / _FAST_START)]
        rate = max(rates.mean(), np.quantile(rates, 0.99) / 3)
        return float(1 / rate) if rate > 0 else np.inf

    def is_closed(self, axis: int) -> bool:
        """Tells whether the last points along a side repeat the first."""
        if self.nodes.lattice is None:
            return True
        u = self._along(axis)
        return len(u) > 2 and _size(u[0] - u[-1]) <= 1e-3 * _size(u[0] - u[1])

    def is_periodic(self, axis: int) -> bool:
        """Tells whether the ends of a side move as its middle does, and join as smoothly as any neighbours."""
        if self.nodes.lattice is None or self.nodes.sides[axis] < 8:
            return False
        u = self._along(axis)[: -1 if self.is_closed(axis) else None]
        bends = np.diff(u[range(-3, 3)], 2, axis=0)
        motion = u - u.mean(1, keepdims=True)
        is_smooth = _size(bends[1:3]) < 1.5 * _size(bends[::3]) + 0.2 * _size(u[1] - u[0])
        return is_smooth and _size(motion[[0, -1]]) > 0.3 * _size(motion)

    def is_flat(self, axis: int) -> bool:
        """Tells whether the slope at both ends of a side is small beside that within, as a mirror would make it."""
        if self.nodes.lattice is None or self.nodes.sides[axis] < 8:
            return False
        u = self._along(axis)
        at_ends = np.stack([2 * u[1] - 1.5 * u[0] - 0.5 * u[2], 2 * u[-2] - 1.5 * u[-1] - 0.5 * u[-3]])
        return _size(at_ends) < 0.15 * _size(np.diff(u, axis=0)) + 3 * self.noise

    def is_nonnegative(self) -> list[bool]:
        """Tells for each field whether no training snapshot is negative by more than a solver's rounding."""
        return ((self.training_set.high > 0) & (self.training_set.low >= -1e-7 * self.training_set.high)).tolist()

    @cached_property
    def integrals(self) -> Integrals:
        return find_integrals(self.training_set, quadrature_rules(self.training_set.geometry, self.nodes))

    @cached_property
    def noise(self) -> float:
        """The standard deviation of white noise in the snapshots, as a share of a field's spread."""
        if self._stated_noise is not None:
            return self._stated_noise
        data = self.training_set
        firsts = self._numbers[self._numbers + ORDER < (data.starts + data.lengths)[data.owners(self._numbers)]]
        numbers = firsts[:: ORDER + 1, None] + np.arange(ORDER + 1)
        stretches = self._standard(numbers.ravel()).reshape(*numbers.shape, *self._sample.shape[1:])
        return noise_level(self._sample, stretches, self.nodes.lattice)

    @cached_property
    def parameter_scales(self) -> list[ParameterScale]:
        data = self.training_set
        places = [data.starts + (share * (data.lengths - 1)).astype(int) for share in (0.3, 0.6, 1)]
        outcomes = [self._standard(numbers[self._runs]).reshape(len(self._runs), -1) for numbers in places]
        scales = best_transforms(data.mu[self._runs], np.concatenate(outcomes, 1))
        if scales in (["sqrt"], ["log"]) and data.shared_initial_state() is not None and data.lengths.min() > 1:
            seconds = self._standard(data.starts[self._runs] + 1).reshape(len(self._runs), -1)
            # The scale of a rate resolves two orders of magnitude as well as these do, and holds beyond them.
            if data.mu.max() <= _RATE_RANGE * data.mu.min() and is_rate(data.mu[self._runs, 0], seconds):
                return ["rate"]
        return scales

    @cached_property
    def source(self) -> list[Coordinate]:
        """The parameters that place a source. A run's first change is the first that is a twentieth of its largest."""
        data = self.training_set
        if not data.mu.size:
            return []
        runs = self._course_runs
        firsts = []
        for run, course in zip(runs, self._courses, strict=True):
            distances = np.linalg.norm(course.coefficients - course.coefficients[0], axis=1)
            firsts.append(self._course_numbers(run)[np.argmax(distances >= distances.max() / 20)])
        initial = self._standard(data.starts[runs])
        return source_coordinates(data.mu[runs], initial, self._standard(np.array(firsts)) - initial, self.nodes)

    @cached_property
    def period(self) -> float | None:
        return shared_period(self._courses)

    def clock_gain(self, second_order: bool) -> float:
        """Measures how much the time adds to the state in a forecast. Near 1, the equation is autonomous."""
        courses = [course for course in self._courses if len(course.t) > 1]
        return clock_gain([course.with_slopes(self.change_time()) for course in courses] if second_order else courses)

    @cached_property
    def is_second_order(self) -> bool:
        """Tells whether a snapshot says little of its slope in time and much of its acceleration, as a wave's does."""
        if max(len(course.t) for course in self._courses) < 3:
            return False
        first, second = order_errors(self._courses, with_clock=self.period is not None)
        return first > max(0.3, 3 * second)

    @cached_property
    def fast_start(self) -> float:
        """Where the first snapshots are far closer than later ones and change far faster, the first gap. Else 0."""
        starts = []
        for course in (course for course in self._courses if len(course.t) > 2):
            gaps = np.diff(course.t)
            changes = np.linalg.norm(np.diff(course.coefficients, axis=0), axis=1)
            is_early = gaps < gaps.max() / _FAST_START
            is_early &= course.t[1:] - self.training_set.t.min() < (course.t[-1] - course.t[0]) / _FAST_START
            early = np.linalg.norm(course.coefficients[is_early.sum()] - course.coefficients[0])
            is_fast = early > 0.05 and early * gaps.sum() > _FAST_START * changes.sum() * gaps[is_early].sum() / 3
            starts.append(gaps[0] if is_fast else 0.0)
        return float(f"{np.median(starts):.3g}") if starts else 0.0

    @cached_property
    def _runs(self) -> np.ndarray:
        return spread_snapshots(len(self.training_set.mu), self._most)

    @cached_property
    def _course_runs(self) -> np.ndarray:
        data = self.training_set
        room = _COURSE_VALUES // (data.snapshot_size * min(_COURSE_TIMES, data.lengths.max()))
        count = min(len(data.mu), int(np.clip(room, 6, _COURSE_RUNS)), self._most)
        return np.sort(np.random.default_rng(0).permutation(len(data.mu))[:count])

    def _course_numbers(self, run: int) -> np.ndarray:
        data = self.training_set
        room = _COURSE_VALUES // (data.snapshot_size * len(self._course_runs))
        stride = math.ceil(data.lengths[run] / np.clip(room, 64, _COURSE_TIMES))
        return data.starts[run] + np.arange(0, data.lengths[run], stride)

    @cached_property
    def _courses(self) -> list[Course]:
        """Some runs in the sample's leading modes, read a piece at a time."""
        data = self.training_set
        modes = self._pod.modes[:, : int(np.clip(self.rank(1e-4), 1, _COURSE_MODES))]
        mu = (2 * data.mu - data.mu.min(0) - data.mu.max(0)) / np.ptp(data.mu, axis=0).clip(1e-300)
        courses = []
        for run in self._course_runs:
            numbers = self._course_numbers(run)
            pieces = np.array_split(numbers, math.ceil(len(numbers) / self._most))
            rows = [(self._standard(piece).reshape(len(piece), -1) - self._pod.mean) @ modes for piece in pieces]
            courses.append(Course(data.t[numbers], mu[run], np.concatenate(rows) / math.sqrt(data.snapshot_size)))
        return courses

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        values = self.snapshots.reshape(-1, self.training_set.u.shape[-1]).astype(np.float64)
        spread = values.std(0)
        return values.mean(0), np.where(
            self.training_set.high > self.training_set.low, np.where(spread > 0, spread, np.inf), np.inf
        )

    @cached_property
    def _pod(self) -> Pod:
        return Pod(self._sample.reshape(len(self._sample), -1))

    @cached_property
    def _sample(self) -> np.ndarray:
        return self._standard(self._numbers)

    def _standard(self, numbers: np.ndarray) -> np.ndarray:
        """Returns these snapshots as (snapshot, node, field), with each field of zero mean and unit spread."""
        mean, spread = self._moments
        return (self.training_set.u[numbers].reshape(len(numbers), len(self.nodes.places), len(mean)) - mean) / spread

    def _along(self, axis: int) -> np.ndarray:
        """Lays the sample on the lattice, with this side first and the snapshots second."""
        return np.moveaxis(self._sample[:, self.nodes.lattice], axis + 1, 0)


def _size(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))
