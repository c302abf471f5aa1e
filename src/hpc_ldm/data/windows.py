"""The training part of a dataset, and the windows that are cut from it."""

import math
from dataclasses import dataclass

import numpy as np

from hpc_ldm.config.schema import TrainSettings
from hpc_ldm.data.reader import Store
from hpc_ldm.data.splits import intervals
from hpc_ldm.data.trajectory import real_array
from hpc_ldm.data.warps import warp
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.memory import require_memory

_SLOWEST_PACE = 0.5


class TrainingPart:
    """Every `stride`-th snapshot of the `train` split on [0, T1], laid end to end. Gradients and scaling
    see nothing else."""

    def __init__(self, store: Store, stride: int) -> None:
        manifest = store.manifest
        numbers = manifest.splits.get("train")
        if not numbers:
            raise HpcLdmError(f"The dataset in {store.folder} has no 'train' split.")
        if manifest.coords:
            raise HpcLdmError(f"The dataset in {store.folder} is on a mesh, and training needs a uniform grid.")
        times = [t[: len(intervals(manifest, t)["train"])] for t in map(store.times, numbers)]
        self.finest_step = float(np.median(np.concatenate([np.diff(t) for t in times])))
        self.lengths = np.array([len(t[::stride]) for t in times])
        if self.lengths.max() < 2:
            raise HpcLdmError(f"train.stride = {stride} leaves one snapshot of each trajectory. Lower it.")
        self.starts = np.cumsum(self.lengths) - self.lengths
        self.t = np.concatenate([t[::stride] for t in times])
        shape = (len(self.t), *manifest.space, len(manifest.fields))
        require_memory(4 * math.prod(shape), "The training snapshots", "Raise train.stride, or use fewer trajectories.")
        self.u = np.empty(shape, np.float32)
        self.mu = np.empty((len(numbers), len(manifest.parameters)))
        for index, (number, t) in enumerate(zip(numbers, times, strict=True)):
            trajectory = store.read(number, np.s_[: len(t) : stride])
            self.u[self.starts[index] :][: self.lengths[index]] = real_array(
                trajectory.u, f"{store.folder}, trajectory {number}: u", np.float32
            )
            self.mu[index] = trajectory.mu
        # A field's size is measured from zero, or from the nearer end of a range without it: an offset would hide it.
        values = self.u.reshape(-1, shape[-1])
        self.origin = np.zeros_like(values[0]).clip(values.min(0), values.max(0))

    def times_at(self, places: np.ndarray) -> np.ndarray:
        """A place is a snapshot's number, or lies between two."""
        before = places.astype(int)
        return self.t[before] + (places - before) * (self.t.take(before + 1, mode="clip") - self.t[before])

    def states_at(self, places: np.ndarray, nodes: int) -> np.ndarray:
        """Between snapshots, the polynomial in time through the nearest `nodes` of the same trajectory."""
        before = places.astype(int)
        if not nodes:
            return self.u[before]
        trajectory = np.searchsorted(self.starts, before, side="right") - 1
        first, end = self.starts[trajectory], self.starts[trajectory] + self.lengths[trajectory]
        numbers = np.maximum(first, np.minimum(before + 1 - nodes // 2, end - nodes))[..., None] + np.arange(nodes)
        exists = numbers < end[..., None]
        numbers = np.minimum(numbers, end[..., None] - 1)
        weights = _lagrange_weights(self.t[numbers] - self.times_at(places)[..., None], exists)
        states = weights[..., None, :].astype(np.float32) @ self.u.reshape(len(self.u), -1)[numbers]
        return states.reshape(*places.shape, *self.u.shape[1:])

    def shared_initial_state(self) -> np.ndarray | None:
        u, t = self.u[self.starts], self.t[self.starts]
        return u[0] if (u == u[0]).all() and (t == t[0]).all() else None


def _lagrange_weights(nodes: np.ndarray, exists: np.ndarray) -> np.ndarray:
    """For the value at zero, from the nodes along the last axis."""
    pairs = exists[..., None] & exists[..., None, :] & ~np.eye(nodes.shape[-1], dtype=bool)
    others = nodes[..., None, :]
    return exists * np.prod(others / np.where(pairs, others - nodes[..., None], 1), -1, where=pairs)


@dataclass(frozen=True)
class Windows:
    t: np.ndarray  # (window, time): of every Runge-Kutta step
    mu: np.ndarray  # (window, parameter)
    ends: np.ndarray  # (window, first and last, *space, field)
    positions: np.ndarray  # (window, decoded): where in its window each target lies
    targets: np.ndarray  # (window, decoded, *space, field)
    warped: np.ndarray  # (copy, *space, field): for the autoencoder alone


def warped_count(settings: TrainSettings) -> int:
    """In a global batch."""
    return math.ceil(settings.batch_size / 2) if settings.augmentation else 0


def draw_windows(part: TrainingPart, settings: TrainSettings, step: int, share: slice = np.s_[:]) -> Windows:
    """A share of the step's batch. The batch is a function of the seed and the step alone, so resuming, with
    any number of ranks, needs no generator state."""
    assert settings.steps is not None
    random, batch = np.random.default_rng([settings.seed, step]), settings.batch_size
    longest = min(settings.window, int(part.lengths.max()))
    grown = min(1.0, step / max(1.0, settings.window_growth * settings.steps)) if settings.window_growth else 1.0
    length = int(random.integers(2, 2 + round(grown * (longest - 2)), endpoint=True))

    room = np.maximum(part.lengths - length + 1, 0)
    ends = np.cumsum(room)
    ticket = random.integers(ends[-1], size=batch)  # every window is equally likely
    trajectory = np.searchsorted(ends, ticket, side="right")
    is_initial = random.random(batch) < settings.initial_share
    first = part.starts[trajectory] + np.where(is_initial, 0, ends[trajectory] - 1 - ticket)
    offsets = np.arange((length - 1) * settings.substeps + 1) / settings.substeps

    spacing = 1 if settings.interpolation else settings.substeps  # of the steps that have a target
    candidates = len(offsets[::spacing])
    decoded = min(settings.decoded or candidates, candidates)
    # One draw from each of `decoded` equal strata: an unbiased estimate of the mean over the window.
    draws = np.arange(decoded) * candidates + random.integers(candidates, size=(batch, decoded))
    positions = (draws // decoded * spacing)[share]

    if settings.interpolation:  # steps of many lengths, so that no one integrator's error can be learnt
        pace, shift = random.uniform(_SLOWEST_PACE, 1, (batch, 1)), random.random((batch, 1)) * ~is_initial[:, None]
        offsets = pace * offsets + shift * (1 - pace) * (length - 1)
    places = (first[:, None] + offsets)[share]
    targets = part.states_at(np.take_along_axis(places, positions, 1), settings.interpolation)
    warps = random.uniform(-1, 1, (warped_count(settings), part.u.ndim))[share]
    unwarped = targets[: len(warps), 0]
    return Windows(
        t=part.times_at(places),
        mu=part.mu[trajectory[share]],
        ends=part.states_at(places[:, [0, -1]], settings.interpolation),
        positions=positions,
        targets=targets,
        warped=warp(unwarped, part.origin, settings.stretch, warps) if len(warps) else unwarped,
    )
