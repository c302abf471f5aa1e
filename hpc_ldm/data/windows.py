"""The windows that a training step cuts from the training set."""

import math
from dataclasses import dataclass

import numpy as np

from hpc_ldm.config.schema import TrainSettings
from hpc_ldm.data.augmentation import Periods, augment, shifted
from hpc_ldm.data.signals import with_rows
from hpc_ldm.data.time_steps import steps_between
from hpc_ldm.data.training_set import TrainingSet

_FINAL_FROM = 0.75


@dataclass(frozen=True)
class Windows:
    """A rank's share of one step's batch, in physical units. A window is a short stretch of one trajectory."""

    t: np.ndarray  # (window, time), with the time of every Runge-Kutta step
    step_counts: np.ndarray  # (time - 1,), which is above one where the data has a long gap
    mu: np.ndarray  # (window, parameter)
    inputs: np.ndarray | None  # (window, time, input)
    ends: np.ndarray  # (window, first and last, *space, field)
    slopes: np.ndarray | None  # The ends have these slopes in time, for a model of second order.
    positions: np.ndarray  # (window, decoded): where in its window each target lies
    targets: np.ndarray  # (window, decoded, *space, field)
    augmented: np.ndarray  # (copy, *space, field): for the autoencoder alone
    curvature_draws: np.ndarray  # (window, 1 + parameter), uniform on [-1, 1]


def augmented_count(settings: TrainSettings) -> int:
    """Counts the augmented copies in a global batch."""
    return math.ceil(settings.batch_size / 2) if settings.augmentation else 0


def longest_window(settings: TrainSettings, step: int | None = None) -> int:
    """Returns the most snapshots in a window at this step, or at any."""
    assert settings.window is not None
    is_final = step is None or step >= _FINAL_FROM * (settings.steps or math.inf)
    return max(settings.window, settings.final_window or 0) if is_final else settings.window


def most_snapshots(settings: TrainSettings) -> int:
    """Bounds the snapshots that drawing one window holds at a time: those that it reads, and those that it makes."""
    window = longest_window(settings)
    made = 3 + (settings.decoded or window * (settings.substeps or 1))
    return made + min(made * settings.interpolation, window + settings.interpolation)


def draw_windows(
    training_set: TrainingSet,
    settings: TrainSettings,
    step: int,
    share: slice = np.s_[:],
    periods: Periods = None,
    with_slopes: bool = False,
) -> Windows:
    """A share of the step's batch. The batch is a function of the seed and the step alone, so resuming, with
    any number of ranks, needs no generator state."""
    assert settings.substeps is not None
    random = np.random.default_rng([settings.seed, step])
    batch = settings.batch_size
    longest = min(longest_window(settings, step), int(training_set.lengths.max()))
    length = int(random.integers(2, longest, endpoint=True))

    room = np.maximum(training_set.lengths - length + 1, 0)
    ends = np.cumsum(room)
    ticket = random.integers(ends[-1], size=batch)  # Every window is equally likely.
    trajectory = np.searchsorted(ends, ticket, side="right")
    lot = random.random(batch)
    is_initial = lot < settings.initial_share
    is_final = lot >= 1 - (settings.final_share or 0.0)
    skipped = np.select([is_initial, is_final], [0, room[trajectory] - 1], ends[trajectory] - 1 - ticket)
    first = training_set.starts[trajectory] + skipped
    offsets = np.arange((length - 1) * settings.substeps + 1) / settings.substeps

    spacing = 1 if settings.interpolation else settings.substeps  # One step in so many has a target.
    candidates = len(offsets[::spacing])
    decoded = min(settings.decoded or candidates, candidates)
    # One draw from each of `decoded` equal strata: an unbiased estimate of the mean over the window.
    draws = np.arange(decoded) * candidates + random.integers(candidates, size=(batch, decoded))
    positions = (draws // decoded * spacing)[share]

    if settings.interpolation:  # Steps get many lengths, so that no one integrator's error can be learnt.
        pace = random.uniform(settings.shortest_step, 1, (batch, 1))
        shift = np.where(is_initial[:, None], 0.0, random.random((batch, 1)))
        offsets = pace * offsets + shift * (1 - pace) * (length - 1)
    places = (first[:, None] + offsets)[share]
    t = training_set.times_at(first[:, None] + offsets)
    wanted = np.concatenate([places[:, [0, -1]], np.take_along_axis(places, positions, 1)], 1)
    at_ends, targets = np.split(training_set.states_at(wanted, settings.interpolation), [2], 1)
    copy_draws = random.uniform(-1, 1, (augmented_count(settings), len(training_set.u.shape)))[share]
    if settings.noise:
        at_ends[:, 0] += _fresh_noise(training_set, settings.noise, random.integers(2**63, size=batch)[share])
    slopes = training_set.slopes_at(places[:, [0, -1]]) if with_slopes else None
    if settings.shifts and periods:
        shares = random.random((batch, len(periods)))[share]
        at_ends, targets = (shifted(u, shares, periods) for u in (at_ends, targets))
        slopes = None if slopes is None else shifted(slopes, shares, periods)
    originals = targets[: len(copy_draws), 0]
    inputs = None
    if training_set.signals:  # A stride or an interpolation would step over their rows.
        signals = [training_set.signals[index] for index in trajectory]
        t, own_places = with_rows(t, [signal.t for signal in signals])
        positions = np.take_along_axis(own_places[share], positions, 1)
        inputs = np.stack([signal.at(times) for signal, times in zip(signals, t, strict=True)])[share]
    return Windows(
        t=t[share],
        step_counts=steps_between(t, training_set.typical_step * settings.stride / settings.substeps).astype(np.int64),
        mu=training_set.mu[trajectory[share]],
        inputs=inputs,
        ends=at_ends,
        slopes=slopes,
        positions=positions,
        targets=targets,
        augmented=augment(originals, training_set.zero_level, settings.stretch or 1.0, copy_draws, periods)
        if len(copy_draws)
        else originals,
        curvature_draws=random.uniform(-1, 1, (batch, 1 + training_set.mu.shape[1]))[share],
    )


def _fresh_noise(training_set: TrainingSet, level: float, seeds: np.ndarray) -> np.ndarray:
    """Draws noise for each window's first snapshot. The model could otherwise know a run by the noise that it has."""
    shape = training_set.u.shape[1:]
    draws = np.stack([np.random.default_rng(seed).standard_normal(shape, np.float32) for seed in seeds])
    return level * training_set.spread * draws
