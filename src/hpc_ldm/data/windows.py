"""The training part of a dataset, and the windows that are cut from it."""

import math
from dataclasses import dataclass

import numpy as np

from hpc_ldm.config.schema import TrainSettings
from hpc_ldm.data.reader import Store
from hpc_ldm.data.splits import intervals
from hpc_ldm.data.trajectory import real_array
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.memory import require_memory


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

    def shared_initial_state(self) -> np.ndarray | None:
        u, t = self.u[self.starts], self.t[self.starts]
        return u[0] if (u == u[0]).all() and (t == t[0]).all() else None


@dataclass(frozen=True)
class Windows:
    t: np.ndarray  # (window, time)
    mu: np.ndarray  # (window, parameter)
    ends: np.ndarray  # (window, first and last, *space, field)
    positions: np.ndarray  # (window, decoded): where in its window each target lies
    targets: np.ndarray  # (window, decoded, *space, field)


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
    offset = np.where(random.random(batch) < settings.initial_share, 0, ends[trajectory] - 1 - ticket)
    first = (part.starts[trajectory] + offset)[share, None]

    decoded = min(settings.decoded or length, length)
    # One draw from each of `decoded` equal strata: an unbiased estimate of the mean over the window.
    positions = (np.arange(decoded) * length + random.integers(length, size=(batch, decoded)))[share] // decoded
    return Windows(
        t=part.t[first + np.arange(length)],
        mu=part.mu[trajectory[share]],
        ends=part.u[first + np.array([0, length - 1])],
        positions=positions,
        targets=part.u[first + positions],
    )
