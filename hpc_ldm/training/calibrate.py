"""The calibration with which every run ends."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.subsets import evenly_spaced
from hpc_ldm.data.training_set import TrainingSet
from hpc_ldm.model.base import Twin
from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel
from hpc_ldm.model.storage.model_file import TrainingRecord
from hpc_ldm.model.trust.calibration import Calibration, CalibrationRecord
from hpc_ldm.model.trust.fitting import fit_scale
from hpc_ldm.model.trust.indicators import IndicatorProbe, Landmarks
from hpc_ldm.model.trust.novelty import DISTANCE_MARGIN, SIZE_FLOOR, nearest_distances, patch_distances, round_trip
from hpc_ldm.model.trust.scaled_coder import ScaledCoder, lengths, root_mean_square
from hpc_ldm.training.distributed import DistributedContext
from hpc_ldm.training.held_out import ErrorMeter, read_run, run_count
from hpc_ldm.training.twin import twin_of
from hpc_ldm.training.validation import validated_numbers

log = logging.getLogger(__name__)

_ENCODED = (8, 1024)  # So many initial states are encoded and as many later ones, as far as they have so many values.
_ENCODED_VALUES = 2**24
_LANDMARKS = (8, 256)  # So many are kept, as far as they have the next number of values.
_LANDMARK_VALUES = 2**16
# A round trip's limit is so many times the worst ordinary one, at most the second number more, and at least the third.
_ROUND_TRIP = (3.0, 0.3, 0.02)
_LEAST_DISTANCE = 0.12  # The limit of a distance is at least this share of the states' spread.
_TINY = 1e-6


def calibrate(
    record: TrainingRecord,
    weights: Mapping[str, Tensor],
    store: DatasetStore,
    training_set: TrainingSet,
    context: DistributedContext,
    backend: str,
    seconds: float = math.inf,
) -> Calibration:
    """Every rank calls it. The record names the dataset's digest, and the runs that must not count.

    A budget of time has so many `seconds` left, which only the twin's training keeps to.
    """
    model = LatentDynamicsModel(record.spec, backend)
    model.load_state_dict(weights)
    twin = twin_of(model, training_set, record.train, context, seconds)
    model.backend = "reference" if backend == "reference" else "auto"  # The rest runs on the leader's CPU.
    model.freeze()
    return context.on_leader(lambda: _calibration(model, twin, record, store, training_set))


@torch.no_grad()
@np.errstate(all="ignore")
def _calibration(
    model: LatentDynamicsModel,
    twin: Twin,
    record: TrainingRecord,
    store: DatasetStore,
    training_set: TrainingSet,
) -> Calibration:
    assert record.dataset_values
    coder = ScaledCoder(model)
    typical = np.median(root_mean_square(coder.scaled(training_set.sample()) - coder.zero_levels), 0)
    floor = SIZE_FLOOR * np.where(typical > 0, typical, 1.0)
    most = int(np.clip(_ENCODED_VALUES // training_set.snapshot_size, *_ENCODED))
    started = evenly_spaced(len(training_set.mu), most)
    numbers = np.r_[training_set.starts[started], np.random.default_rng(0).permutation(len(training_set.t))[:most]]
    z, shares = _encoded(coder, training_set.in_pieces(numbers), floor)
    landmarks = z[_far_apart(z, int(np.clip(_LANDMARK_VALUES // z.shape[1], *_LANDMARKS)))]
    distances = patch_distances(z, landmarks)
    spread = max(math.sqrt(np.mean(lengths(z - z.mean(0)) ** 2)), _TINY)
    radius = max(float(np.nan_to_num(nearest_distances(z, landmarks)).max()), _TINY)

    probe = IndicatorProbe(model, coder, Landmarks(landmarks, radius, spread), has_one_start=False)
    noise = (record.train.noise or 0.0) * training_set.spread / coder.radius
    meter = ErrorMeter(model, model.with_dynamics(*twin), coder, probe, noise)
    measured = []
    has_new_values = not np.ptp(training_set.mu, axis=0).any()  # Without parameters that vary, none are missing.
    for number, after in _held_out(record, store, training_set):
        one = read_run(store, number, in_pairs=bool(noise.any()))
        encoded, lost, share = round_trip(coder, coder.scaled(one.u), floor)
        shares = np.r_[shares, share]
        # Later snapshots must pass too, but they need no margin.
        margins = np.where(one.t > record.spec.last_time, DISTANCE_MARGIN, 1)
        distances = np.r_[distances, patch_distances(encoded, landmarks) / margins]
        has_new_values |= not (training_set.mu == one.mu).any(0).all()
        measured.append(meter.measure(one, lost[:1], after))
    runs = list(filter(None, measured))
    scale = fit_scale(runs, floor, bool(model.kind.fit_twin), has_new_values, probe.joined) if runs else None
    if not scale:
        log.warning("The model gets no error estimates: they need a sound run or time that gave no gradients.")

    worst = float(np.nan_to_num(shares).max())
    others = np.setdiff1d(np.arange(len(training_set.mu)), started)
    return Calibration(
        CalibrationRecord(
            dataset_values=record.dataset_values,
            twin=twin[0],
            size_floor=floor.tolist(),
            round_trip_limit=max(min(_ROUND_TRIP[0] * worst, worst + _ROUND_TRIP[1]), _ROUND_TRIP[2]),
            distance_limit=max(DISTANCE_MARGIN * np.nan_to_num(distances, posinf=0).max(), _LEAST_DISTANCE * spread),
            landmark_radius=radius,
            latent_spread=spread,
            scale=scale,
        ),
        twin[1],
        torch.from_numpy(landmarks),
        torch.from_numpy(training_set.mu[np.r_[started, others]]),
        torch.from_numpy(z[: len(started) if training_set.shared_initial_state() is None else 0]),
    )


def _held_out(record: TrainingRecord, store: DatasetStore, training_set: TrainingSet) -> Sequence[tuple[int, float]]:
    """Lists runs, each with the time after which it gave no gradients. Without `val`, training runs' later times do."""
    most = run_count(training_set.snapshot_size)
    passed_over = {*record.capped, *record.left_out, *record.seen}
    if set(store.manifest.splits.get("val", ())) - passed_over:
        return [(number, -math.inf) for number in validated_numbers(store.manifest, passed_over, most)]
    numbers = [training_set.numbers[index] for index in evenly_spaced(len(training_set.numbers), most)]
    # A stride may leave out the last snapshots before T1, which are still no later times.
    end = record.spec.last_time if record.train.hold_back else store.manifest.train_until
    return [(number, math.inf if end is None else max(end, record.spec.last_time)) for number in numbers]


def _encoded(coder: ScaledCoder, pieces: Iterator[np.ndarray], floor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the snapshots' latent states, and the shares that their round trips lose."""
    z, _, shares = zip(*(round_trip(coder, coder.scaled(u), floor) for u in pieces), strict=True)
    return np.concatenate(z), np.concatenate(shares)


def _far_apart(z: np.ndarray, count: int) -> list[int]:
    """Picks up to so many rows, each the furthest from those before it."""
    chosen = [0]
    distances = lengths(z - z[0])
    while len(chosen) < count and distances.max() > 0:
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, lengths(z - z[chosen[-1]]))
    return chosen
