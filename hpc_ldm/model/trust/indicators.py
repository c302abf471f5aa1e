"""The signs of error that a rollout gives without the true solution."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel
from hpc_ldm.model.scaling import ParameterScaling
from hpc_ldm.model.trust.novelty import Starts, nearest_distances
from hpc_ldm.model.trust.scaled_coder import ScaledCoder, lengths, root_mean_square

_TIMES_A_KNOT = 5  # A knot passes through the coders three times, and a query's time at most once.
_KNOTS = (3, 16)
_CROWDING = 1.5  # The knots lie closer together at the start, where solutions change fastest.
_AT_LIMIT = 0.97
_DIVERGED = 10.0  # A twin that is not finite counts as so many times the state's own size away.


@dataclass(frozen=True)
class Indicators:
    """Root mean squares of scaled fields (rollout, time, field), and plain numbers (rollout, time)."""

    size: np.ndarray  # This is the field's distance from its zero level.
    round_trip: np.ndarray  # Encoding and decoding the prediction changes it by this much.
    lost: np.ndarray  # The initial state lost this much. It has one time.
    untaught: np.ndarray  # This share of it lies where a model of one start has learnt nothing. It has one time.
    norm: np.ndarray  # This is the whole snapshot's, as `IndicatorProbe.joined` takes it.
    twin: np.ndarray  # The twin's latent state is this far away.
    radii: np.ndarray  # By then the latent state has been so many of their radii from the nearest landmark.
    strayed: np.ndarray  # That is so far beyond the radius, over the trained states' spread.
    was_held: np.ndarray  # The state has met the dynamics' limit, at which its twin stops too.
    elapsed: np.ndarray
    lateness: np.ndarray  # This time counts against the last one that the calibration saw.
    excess: np.ndarray  # The parameters, the inputs and the initial state are so many ranges beyond the trained ones.


class Landmarks(NamedTuple):
    """Latent states (landmark, latent number) that cover the trained ones, and the two sizes in `CalibrationRecord`."""

    states: np.ndarray
    radius: float
    spread: float


class IndicatorProbe:
    """Measures latent paths. It decodes only some of their times, its knots, and interpolates the rest."""

    def __init__(
        self, model: LatentDynamicsModel, coder: ScaledCoder, landmarks: Landmarks, has_one_start: bool
    ) -> None:
        spec = model.spec
        self._landmarks = landmarks
        self._has_one_start = has_one_start
        self._norm_limits = model.dynamics.norm_limits
        self._coder = coder
        self._parameters = ParameterScaling(spec.parameters).for_arrays()
        ends = self._parameters(np.array([[p.low for p in spec.parameters], [p.high for p in spec.parameters]]))
        self._parameter_ranges = _middles_and_widths(ends)
        self._input_ranges = _middles_and_widths(
            np.array([[x.low for x in spec.inputs], [x.high for x in spec.inputs]])
        )
        has_clock = spec.settings.time_input not in ("none", "periodic") or spec.settings.fast_start
        self._clock_start = spec.first_time if has_clock else np.inf
        self._weights = np.square(coder.radius / coder.radius.max(), dtype=np.float64)
        self._origin = coder.encode(np.tile(coder.zero_levels, (1, int(np.prod(spec.space)), 1)))
        self._offsets = np.array([field.zero_level for field in spec.fields]) / coder.radius

    def joined(self, values: np.ndarray) -> np.ndarray:
        """Takes each scaled field's root mean square to one for all, in which they count as in physical units."""
        return np.sqrt(np.square(values) @ self._weights)

    def measure(
        self, z: np.ndarray, twin: np.ndarray, t: np.ndarray, mu: np.ndarray, inputs: np.ndarray | None, starts: Starts
    ) -> Indicators:
        """Takes both paths (rollout, time, latent number), and the query's arrays with a leading axis."""
        knots = _knots(z.shape[1])
        reach = lengths(z - self._origin)
        rows = z[:, knots].reshape(-1, z.shape[2])
        piece = self._coder.piece
        found = np.concatenate([self._at_knots(rows[first : first + piece]) for first in range(0, len(rows), piece)])
        landmarks, radius, spread = self._landmarks
        furthest = np.maximum.accumulate(nearest_distances(rows, landmarks).reshape(len(z), -1, 1), 1)
        found = np.concatenate([found.reshape(len(z), len(knots), -1), furthest, reach[:, knots, None]], 2)
        found = _between(found, knots, t)
        size, mean, round_trip = found[..., :-2].reshape(*reach.shape, 3, -1).transpose(2, 0, 1, 3)
        # A field's size follows the latent state's, which is known at every time.
        factor = ((reach + 1e-30) / (found[..., -1] + 1e-30))[..., None]
        size = size * factor
        whole = np.sqrt(np.abs(size**2 + self._offsets * (2 * mean * factor + self._offsets)))
        distance = lengths(twin - z)
        norms = lengths(z)
        aside = np.minimum(1, starts.distance[:, None] / np.maximum(reach[:, :1], spread))
        excess = _excess(self._parameters(mu), *self._parameter_ranges)[:, None]
        if not self._has_one_start:
            excess = np.hypot(excess, aside)
        if inputs is not None:
            excess = np.hypot(excess, np.maximum.accumulate(_excess(inputs, *self._input_ranges), 1))
        return Indicators(
            size=size,
            round_trip=round_trip,
            lost=starts.lost[:, None],
            untaught=aside if self._has_one_start else 0 * aside,
            norm=self.joined(whole),
            twin=np.where(np.isfinite(distance), distance, _DIVERGED * reach),
            radii=found[..., -2] / radius,
            strayed=np.maximum(0, found[..., -2] - radius) / spread,
            was_held=np.maximum.accumulate(norms >= _AT_LIMIT * self._norm_limits(norms[:, :1]), 1),
            elapsed=t - t[:, :1],
            lateness=t - np.minimum(t[:, :1], self._clock_start),
            excess=excess,
        )

    def _at_knots(self, z: np.ndarray) -> np.ndarray:
        """Returns each field's size, then its mean over the zero level, and then its round trip."""
        coder = self._coder
        u = coder.decode(z)
        above = u - coder.zero_levels
        size = root_mean_square(above)
        nothing = np.zeros_like(size)
        change = nothing if coder.is_projection else root_mean_square(coder.decode(coder.encode(u)) - u)
        return np.concatenate([size, above.mean(1) if self._offsets.any() else nothing, change], 1)


def crowded_snapshots(count: int, most: int) -> np.ndarray:
    """Picks up to `most` of so many indices, with the first and the last, and more of the early ones."""
    if count <= most:
        return np.arange(count)
    steps = np.arange(most)
    return steps + np.rint((count - most) * (steps / (most - 1)) ** _CROWDING).astype(int)


def _knots(times: int) -> np.ndarray:
    return crowded_snapshots(times, min(max(times // _TIMES_A_KNOT, _KNOTS[0]), _KNOTS[1]))


def _between(values: np.ndarray, knots: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Interpolates (rollout, knot, column) linearly to the times t (rollout, time)."""
    if len(knots) == t.shape[1]:
        return values
    left = np.minimum(knots.searchsorted(np.arange(t.shape[1]), "right"), len(knots) - 1) - 1
    first = t.take(knots[left], 1)
    share = (t - first) / (t.take(knots[left + 1], 1) - first)
    return values.take(left, 1) + share[..., None] * (values[:, 1:] - values[:, :-1]).take(left, 1)


def _middles_and_widths(ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A value that never varied is a whole range away once it has changed by a hundredth."""
    widths = ends[1] - ends[0]
    return ends.mean(0), np.where(widths > 0, widths, 1e-2 * np.maximum(1, np.abs(ends[1])))


def _excess(values: np.ndarray, middles: np.ndarray, widths: np.ndarray) -> np.ndarray:
    return lengths(np.maximum(0, np.abs(values - middles) / widths - 0.5))
