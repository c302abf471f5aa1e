"""What the training set shows of its problem. The defaults are made of these."""

from collections.abc import Callable
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from hpc_ldm.config.schema import ParameterScale
from hpc_ldm.data.regrid import Nodes
from hpc_ldm.data.splits import spread_snapshots
from hpc_ldm.data.training_set import TrainingSet
from hpc_ldm.model.pod import Pod

_MOST_SNAPSHOTS = 256
_MOST_VALUES = 2**23
_TRANSFORMS: dict[ParameterScale, Callable[[np.ndarray], np.ndarray]] = {
    "linear": np.positive,
    "sqrt": np.sqrt,
    "log": np.log,
}
_CLEARLY_BETTER = 0.8


class DataStatistics:
    """Facts about a training set, estimated from a seeded sample of up to 256 of its snapshots."""

    def __init__(self, training_set: TrainingSet) -> None:
        self.training_set = training_set
        coords = training_set.geometry.coords
        self.is_mesh = coords is not None
        self.nodes = Nodes.of_grid(training_set.u.shape[1:-1]) if coords is None else Nodes.of_mesh(coords)
        self._most = int(np.clip(_MOST_VALUES // training_set.snapshot_size, 2, _MOST_SNAPSHOTS))
        followed = np.setdiff1d(np.arange(len(training_set.t)), training_set.starts + training_set.lengths - 1)
        self._numbers = np.sort(np.random.default_rng(0).permutation(followed)[: self._most])

    @property
    def snapshots(self) -> np.ndarray:
        """The sample that the statistics come from."""
        return self.training_set.u[self._numbers]

    def rank(self, tolerance: float) -> int:
        """Counts the POD modes that hold all but this share of the sample's variation."""
        return self._pod.rank(tolerance)

    def change_time(self) -> float:
        """Returns the time in which a typical snapshot moves by the data's spread, or less if a few are far faster."""
        change = (self._standard(self._numbers + 1) - self._sample).reshape(len(self._sample), -1)
        rates = np.sqrt(np.mean(change**2, 1)) / np.diff(self.training_set.t)[self._numbers]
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

    def parameter_scales(self) -> list[ParameterScale]:
        """Chooses the transforms in which a quadratic best foretells a left-out trajectory."""
        training_set = self.training_set
        scales: list[ParameterScale] = ["linear"] * training_set.mu.shape[1]
        low = training_set.mu.min(0)
        high = training_set.mu.max(0)
        chosen = spread_snapshots(len(training_set.mu), self._most)
        terms = (len(scales) + 1) * (len(scales) + 2) // 2
        if len(np.unique(training_set.mu[chosen], axis=0)) < terms + 2:
            return scales
        places = [
            training_set.starts[chosen] + (share * (training_set.lengths[chosen] - 1)).astype(int)
            for share in (0.3, 0.6, 1)
        ]
        outcomes = np.concatenate([self._standard(numbers).reshape(len(chosen), -1) for numbers in places], 1)
        products = outcomes @ outcomes.T
        for index in np.flatnonzero((low > 0) & (high > 3 * low)):
            errors = {
                scale: _left_out_error(
                    training_set.mu[chosen], [*scales[:index], scale, *scales[index + 1 :]], products
                )
                for scale in _TRANSFORMS
            }
            errors["linear"] *= _CLEARLY_BETTER
            scales[index] = min(errors, key=errors.__getitem__)
        return scales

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
        return (self.training_set.u[numbers].reshape(len(numbers), -1, len(mean)) - mean) / spread

    def _along(self, axis: int) -> np.ndarray:
        """Lays the sample on the lattice, with this side first and the snapshots second."""
        return np.moveaxis(self._sample[:, self.nodes.lattice], axis + 1, 0)


def _size(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _left_out_error(mu: np.ndarray, scales: list[ParameterScale], products: np.ndarray) -> float:
    """Returns a quadratic's leave-one-out error. `products` are those of the trajectories' outcomes with each other."""
    x = np.stack([_TRANSFORMS[scale](column) for scale, column in zip(scales, mu.T, strict=True)])
    x = (x - x.mean(1, keepdims=True)) / np.maximum(np.ptp(x, axis=1, keepdims=True), 1e-300)
    terms = np.stack([a * b for a, b in combinations_with_replacement([np.ones(len(mu)), *x], 2)], 1)
    residual = np.eye(len(mu)) - terms @ np.linalg.pinv(terms, 1e-8)
    squares = np.einsum("ij,ij->i", residual @ products, residual).clip(0)
    return float(np.mean(np.sqrt(squares) / residual.diagonal().clip(1e-6)))
