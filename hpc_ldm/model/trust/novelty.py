"""Whether an initial state is like those that a model was trained on."""

from typing import NamedTuple

import numpy as np

from hpc_ldm.kernels.derivatives import plain_values, untraced
from hpc_ldm.kernels.torch_state import true_float32
from hpc_ldm.model.spec import ModelSpec
from hpc_ldm.model.trust.calibration import Calibration
from hpc_ldm.model.trust.scaled_coder import ScaledCoder, lengths, root_mean_square

SIZE_FLOOR = 0.1  # A field's size counts as at least this share of its typical one.
DISTANCE_MARGIN = 2.0  # The limit of a distance is so many times the largest ordinary one.
_BEYOND_RANGE = 0.25  # Values may pass a field's trained range by this share of it.
# A model without a calibration allows a round trip so many times its validation error, and at least the next.
_UNCALIBRATED = (10.0, 0.2)
_PATCH = 8  # So many landmarks span the trained states near a point.
_RIDGE = 1e-2  # This keeps their combination from reaching far beyond them.


class Starts(NamedTuple):
    """What is known of initial states before any rollout."""

    lost: np.ndarray  # The autoencoder loses this much (state, field).
    distance: np.ndarray  # Each latent state is this far from the trained ones, or zero if that is ordinary.
    reason: str | None  # This says how one of them is unlike the trained states.


class StateWatch:
    """Examines initial states. It keeps the latest, since most callers ask from one state again and again."""

    def __init__(self, spec: ModelSpec, coder: ScaledCoder, calibration: Calibration | None, error: float) -> None:
        """`error` is the model's validation error."""
        self._coder = coder
        self._spec = spec
        low, high = np.array([(field.low, field.high) for field in spec.fields]).T
        margin = _BEYOND_RANGE * np.where(high > low, high - low, coder.radius * 1e-3)
        self._range = ((low - margin - coder.centre) / coder.radius, (high + margin - coder.centre) / coder.radius)
        self._latest: tuple[bytes, Starts] | None = None
        if calibration:
            self._floor = np.array(calibration.record.size_floor)
            self._limit = calibration.record.round_trip_limit
            self._landmarks = plain_values(calibration.landmarks)
            self._distance_limit = calibration.record.distance_limit
        else:
            self._floor = np.ones(len(spec.fields))
            self._limit = max(_UNCALIBRATED[0] * error, _UNCALIBRATED[1])
            self._landmarks = np.empty((0, 0))

    def examine(self, u0: np.ndarray, t: np.ndarray, mu: np.ndarray) -> Starts:
        """Takes a query's arrays, with or without leading axes.

        A start after the trained times, or a later one at other parameters, is expected to be far from trained states.
        """
        starts = self._remembered(u0)
        if not starts.distance.any():
            return starts
        spec = self._spec
        first = t[..., 0].min(initial=np.inf)
        rows = mu.reshape(-1, len(spec.parameters)) if spec.parameters else np.empty((1, 0))
        if first > spec.first_time and any(spec.outside_training(np.array([first]), rows)):
            return starts._replace(distance=0 * starts.distance)
        if starts.reason or starts.distance.max() <= self._distance_limit:
            return starts
        return starts._replace(reason="its latent state is far from all of theirs")

    def _remembered(self, u0: np.ndarray) -> Starts:
        states = u0.reshape(-1, *self._spec.space, len(self._spec.fields))
        if len(states) != 1:
            size = self._coder.piece
            pieces = [self._examined(states[first : first + size]) for first in range(0, len(states), size)]
            return Starts(
                np.concatenate([np.empty((0, len(self._spec.fields))), *(one.lost for one in pieces)]),
                np.concatenate([np.empty(0), *(one.distance for one in pieces)]),
                next((one.reason for one in pieces if one.reason), None),
            )
        key = states.tobytes()
        latest = self._latest
        if latest is None or latest[0] != key:
            latest = (key, self._examined(states))
            self._latest = latest
        return latest[1]

    @np.errstate(all="ignore")
    def _examined(self, states: np.ndarray) -> Starts:
        u = self._coder.scaled(states)
        with untraced(), true_float32():
            z, lost, share = round_trip(self._coder, u, self._floor)
        distance = np.zeros(len(z))
        if len(self._landmarks):
            distance = patch_distances(z, self._landmarks)
            distance[distance < self._distance_limit / DISTANCE_MARGIN] = 0
        is_beyond = (u.min((0, 1)) < self._range[0]) | (u.max((0, 1)) > self._range[1])
        reason = None
        if is_beyond.any():
            field = self._spec.fields[int(is_beyond.argmax())]
            reason = f"{field.name} goes well beyond [{field.low:.6g}, {field.high:.6g}]"
        elif not share.max() <= self._limit:
            reason = f"encoding and decoding it changes it by more than {self._limit:.0%}"
        return Starts(lost, distance, reason)


def round_trip(coder: ScaledCoder, u: np.ndarray, floor: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns scaled snapshots' encodings, what decoding those loses (snapshot, field), and the worst field's share."""
    z = coder.encode(u)
    lost = root_mean_square(coder.decode(z) - u)
    return z, lost, (lost / np.hypot(root_mean_square(u - coder.zero_levels), floor)).max(1)


def nearest_distances(z: np.ndarray, landmarks: np.ndarray) -> np.ndarray:
    """Measures from each row to the nearest landmark."""
    nearest = _remoteness(z, landmarks).argmin(1)
    return lengths(z - landmarks[nearest])


def patch_distances(z: np.ndarray, landmarks: np.ndarray) -> np.ndarray:
    """Measures from each row to an affine combination of its nearest landmarks, which sees between them too."""
    order = _remoteness(z, landmarks).argsort(1)[:, :_PATCH]
    distances = np.full(len(z), np.inf)
    for index in np.flatnonzero(np.isfinite(z).all(1)):
        offsets = landmarks[order[index]] - z[index].astype(np.float64)
        gram = offsets @ offsets.T
        ridge = _RIDGE * gram.diagonal().mean() + 1e-30
        weights = np.linalg.solve(gram + ridge * np.eye(len(gram)), np.ones(len(gram)))
        distances[index] = lengths(weights @ offsets) / weights.sum()
    return distances


def _remoteness(z: np.ndarray, landmarks: np.ndarray) -> np.ndarray:
    """Returns the squared distances (row, landmark) less the rows' own squares, which change no order."""
    return np.einsum("ij,ij->i", landmarks, landmarks) - 2 * z @ landmarks.T


def unlike_message(reason: str) -> str:
    return (
        f"The initial state is unlike those that the model was trained on: {reason}. The answer may be far off. "
        "Train on runs that start like it."
    )
