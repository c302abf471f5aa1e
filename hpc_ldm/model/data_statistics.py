"""What the training set shows of its problem. The defaults are made of these."""

import math
from collections.abc import Collection
from functools import cached_property

import numpy as np

from hpc_ldm.config.schema import ParameterScale
from hpc_ldm.data.augmentation import Periods
from hpc_ldm.data.quadrature import quadrature_rules
from hpc_ldm.data.regrid import Nodes
from hpc_ldm.data.subsets import evenly_spaced, stratified
from hpc_ldm.data.training_set import TrainingSet
from hpc_ldm.model.facts import sides
from hpc_ldm.model.facts.courses import Course, are_few, clock_gain, order_errors
from hpc_ldm.model.facts.fast_start import START_SHARE, fast_start
from hpc_ldm.model.facts.integrals import Integrals, find_integrals
from hpc_ldm.model.facts.noise import ORDER, noise_level
from hpc_ldm.model.facts.period import MOST_RUNS, shared_period
from hpc_ldm.model.facts.source import Coordinate, source_coordinates
from hpc_ldm.model.facts.transforms import best_transforms, is_rate
from hpc_ldm.model.pod import Pod

MOST_WHOLE_NODES = 2**14  # Training works on samples of the nodes of a larger mesh.
_MOST_SNAPSHOTS = 256
_MOST_VALUES = 2**23
_LARGEST_WHOLE = 2**16  # Of a snapshot with more values, only the statistics of places see more than a sample.
_SAMPLED_VALUES = 2**14
# The courses have up to this many runs, times and modes, and are made of about this many values.
_COURSE_RUNS = 48
_COURSE_TIMES = 1024
_COURSE_MODES = 48
_COURSE_VALUES = 2**26
_RATE_RANGE = 200
_FEWEST_COMPARED = 16  # Fewer snapshots miss much of any others.


class DataStatistics:
    """Facts about a training set, estimated from a seeded sample of its snapshots and of its runs, each once."""

    def __init__(self, training_set: TrainingSet, noise: float | None = None) -> None:
        """A stated level of `noise` takes the place of the estimate."""
        self.training_set = training_set
        self._stated_noise = noise
        self._clock_gains: dict[bool, float] = {}
        self.is_mesh = training_set.geometry.coords is not None
        self.nodes = Nodes.of(training_set.geometry, training_set.u.shape[1:-1])
        self._picked: np.ndarray | slice = np.s_[:]
        self._size = training_set.snapshot_size
        if self._size > _LARGEST_WHOLE:
            fields = training_set.u.shape[-1]
            self._picked = stratified(len(self.nodes.places), max(256, _SAMPLED_VALUES // fields), seed=0)
            self._size = len(self._picked) * fields
        self._most = _most_snapshots(self._size)
        followed = np.setdiff1d(np.arange(len(training_set.t)), training_set.starts + training_set.lengths - 1)
        drawn = np.random.default_rng(0).permutation(followed)
        self._numbers = np.sort(drawn[: self._most])
        self._whole_numbers = np.sort(drawn[: _most_snapshots(training_set.snapshot_size)])

    @property
    def snapshots(self) -> np.ndarray:
        """The whole snapshots that the statistics come from."""
        return self.training_set.u[self._whole_numbers]

    def rank(self, tolerance: float) -> int:
        """Counts the POD modes that hold all but this share of the sample's variation, and stand above its noise."""
        loudest_noise = 1.1 * self.noise * (math.sqrt(len(self._sample)) + math.sqrt(self._sample[0].size))
        return min(self._pod.rank(tolerance), int(np.count_nonzero(self._pod.singular_values > loudest_noise)))

    @cached_property
    def novelty(self) -> float:
        """The share of half the runs' variation that the others' POD modes miss. A lone run is cut in two."""
        owners = self.training_set.owners(self._numbers)
        is_known = owners % 2 == 0 if len(self.training_set.mu) > 1 else self._numbers < np.median(self._numbers)
        rows = self._sample.reshape(len(self._sample), -1)
        if min(np.count_nonzero(is_known), np.count_nonzero(~is_known)) < _FEWEST_COMPARED:
            return 0.0
        pod = Pod(rows[is_known])
        new = rows[~is_known]
        size = np.mean((new - pod.mean) ** 2)
        missed = np.mean((new - pod.reconstruct(pod.project(new))) ** 2) - 2 * self.noise**2
        return math.sqrt(max(0.0, missed) / size) if size else 0.0

    def change_time(self, after_start: bool = False) -> float:
        """Returns the time in which a typical snapshot moves by the data's spread, or less if a few are far faster."""
        t = self.training_set.t[self._numbers]
        rates = self._rates
        if after_start:
            rates = rates[t >= min(t.max(), self.training_set.t.min() + START_SHARE * np.ptp(self.training_set.t))]
        rate = max(rates.mean(), np.quantile(rates, 0.99) / 3)
        return float(1 / rate) if rate > 0 else np.inf

    def is_closed(self, axis: int) -> bool:
        return self.nodes.lattice is None or sides.is_closed(self._along(axis))

    def is_periodic(self, axis: int) -> bool:
        return self.nodes.lattice is not None and sides.is_periodic(self._along(axis))

    def periods(self, periodic: Collection[int]) -> Periods:
        """Returns the periods of these sides. The last node of one that is closed repeats its first."""
        return tuple(
            None if axis not in periodic else 1.0 if self.is_closed(axis) else side / max(1, side - 1)
            for axis, side in enumerate(self.nodes.sides)
        )

    @cached_property
    def found_periods(self) -> Periods:
        """The periods of the sides that the snapshots show to be periodic."""
        return self.periods([axis for axis in range(len(self.nodes.sides)) if self.is_periodic(axis)])

    def is_flat(self, axis: int) -> bool:
        return self.nodes.lattice is not None and sides.is_flat(self._along(axis), self.noise)

    def is_nonnegative(self) -> list[bool]:
        """Tells for each field whether no training snapshot is negative by more than a solver's rounding."""
        return ((self.training_set.high > 0) & (self.training_set.low >= -1e-7 * self.training_set.high)).tolist()

    @cached_property
    def has_varied_inputs(self) -> bool:
        """Tells whether the runs have enough different signals for their effect to be told from the time's."""
        return not are_few(len({signal.values.tobytes() for signal in self.training_set.signals}), 0)

    @cached_property
    def integrals(self) -> Integrals:
        return find_integrals(self.training_set, quadrature_rules(self.training_set.geometry, self.nodes))

    @cached_property
    def noise(self) -> float:
        """The standard deviation of white noise in the snapshots, as a share of a field's spread."""
        if self._stated_noise is not None:
            return self._stated_noise
        data = self.training_set
        drawn = self._whole_numbers
        firsts = drawn[drawn + ORDER < (data.starts + data.lengths)[data.owners(drawn)]]
        numbers = firsts[:: ORDER + 1, None] + np.arange(ORDER + 1)
        stretches = self._standard(numbers.ravel()).reshape(*numbers.shape, *self._sample.shape[1:])
        return noise_level(self._whole_sample, stretches, self.nodes.lattice)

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
        runs = self._course_runs[: max(6, _most_snapshots(data.snapshot_size))]
        firsts = []
        for run, course in zip(runs, self._courses, strict=False):
            distances = np.linalg.norm(course.coefficients - course.coefficients[0], axis=1)
            firsts.append(self._course_numbers(run)[np.argmax(distances >= distances.max() / 20)])
        initial, changed = (self._standard(numbers, whole=True) for numbers in (data.starts[runs], np.array(firsts)))
        return source_coordinates(data.mu[runs], initial, changed - initial, self.nodes)

    @cached_property
    def period(self) -> float | None:
        """Long runs are first searched at their ends, ever more coarsely, since thinning aliases a short period."""
        data = self.training_set
        stride = 1
        while stride * self._course_length < data.lengths[self._course_runs].max():
            runs = self._course_runs[:MOST_RUNS]
            ends = (data.starts[run] + np.arange(data.lengths[run])[::stride][-self._course_length :] for run in runs)
            if period := shared_period(list(map(self._course, runs, ends))):
                return period
            stride *= 4
        return shared_period(self._courses)

    def clock_gain(self, second_order: bool) -> float:
        """Measures how much the time adds to the state in a forecast. Near 1, the equation is autonomous."""
        if second_order not in self._clock_gains:
            courses = [course for course in self._courses if len(course.t) > 1]
            if second_order:
                time_scale = min(self.change_time(), np.ptp(self.training_set.t))
                courses = [course.with_slopes(time_scale) for course in courses]
            self._clock_gains[second_order] = clock_gain(courses)
        return self._clock_gains[second_order]

    @cached_property
    def is_second_order(self) -> bool:
        """Tells whether a snapshot says little of its slope in time and much of its acceleration, as a wave's does."""
        if max(len(course.t) for course in self._courses) < 3:
            return False
        first, second = order_errors(self._courses, with_clock=self.period is not None)
        return first > max(0.3, 3 * second)

    @cached_property
    def fast_start(self) -> float:
        return fast_start(self._courses, self.training_set.t.min())

    @cached_property
    def _rates(self) -> np.ndarray:
        change = (self._standard(self._numbers + 1) - self._sample).reshape(len(self._sample), -1)
        gaps = np.diff(self.training_set.t)[self._numbers]
        return np.sqrt((np.mean(change**2, 1) - 2 * self.noise**2).clip(0)) / gaps

    @cached_property
    def _runs(self) -> np.ndarray:
        return evenly_spaced(len(self.training_set.mu), self._most)

    @cached_property
    def _course_runs(self) -> np.ndarray:
        data = self.training_set
        room = _COURSE_VALUES // (data.snapshot_size * min(_COURSE_TIMES, data.lengths.max()))
        count = min(len(data.mu), int(np.clip(room, 6, _COURSE_RUNS)), self._most)
        return np.sort(np.random.default_rng(0).permutation(len(data.mu))[:count])

    @cached_property
    def _course_length(self) -> int:
        room = _COURSE_VALUES // (self.training_set.snapshot_size * len(self._course_runs))
        return int(np.clip(room, 64, _COURSE_TIMES))

    def _course_numbers(self, run: int) -> np.ndarray:
        length = self.training_set.lengths[run]
        return self.training_set.starts[run] + np.arange(0, length, math.ceil(length / self._course_length))

    @cached_property
    def _courses(self) -> list[Course]:
        return [self._course(run, self._course_numbers(run)) for run in self._course_runs]

    def _course(self, run: int, numbers: np.ndarray) -> Course:
        """Projects these snapshots of a run on the sample's leading modes, a piece at a time."""
        data = self.training_set
        modes = self._pod.modes[:, : int(np.clip(self.rank(1e-4), 1, _COURSE_MODES))]
        mu = (2 * data.mu[run] - data.mu.min(0) - data.mu.max(0)) / np.ptp(data.mu, axis=0).clip(1e-300)
        pieces = np.array_split(numbers, math.ceil(len(numbers) / self._most))
        rows = [(self._standard(piece).reshape(len(piece), -1) - self._pod.mean) @ modes for piece in pieces]
        t = data.t[numbers]
        inputs = None
        if data.signals:
            mean, spread = self._input_moments
            inputs = (data.signals[run].at(t) - mean) / spread
        return Course(t, mu, np.concatenate(rows) / math.sqrt(self._size), inputs)

    @cached_property
    def _input_moments(self) -> tuple[np.ndarray, np.ndarray]:
        values = np.concatenate([signal.values for signal in self.training_set.signals])
        return values.mean(0), np.where(np.ptp(values, axis=0) > 0, values.std(0), np.inf)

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

    @cached_property
    def _whole_sample(self) -> np.ndarray:
        return self._sample if isinstance(self._picked, slice) else self._standard(self._whole_numbers, whole=True)

    def _standard(self, numbers: np.ndarray, whole: bool = False) -> np.ndarray:
        """Returns these snapshots as (snapshot, node, field), with each field of zero mean and unit spread."""
        mean, spread = self._moments
        shape = (-1, len(self.nodes.places), len(mean))
        if whole or isinstance(self._picked, slice):
            return (self.training_set.u[numbers].reshape(shape) - mean) / spread
        picked = [u.reshape(shape)[:, self._picked] for u in self.training_set.in_pieces(numbers)]
        return (np.concatenate([np.empty((0, len(self._picked), len(mean))), *picked]) - mean) / spread

    def _along(self, axis: int) -> np.ndarray:
        """Lays the sample on the lattice, with this side first and the snapshots second."""
        return np.moveaxis(self._whole_sample[:, self.nodes.lattice], axis + 1, 0)


def _most_snapshots(size: int) -> int:
    return int(np.clip(_MOST_VALUES // size, 2, _MOST_SNAPSHOTS))
