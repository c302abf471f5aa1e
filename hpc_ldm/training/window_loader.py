"""A rank's batches, read ahead of the step where they come from the disk or go to a GPU."""

import math
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial

import torch

from hpc_ldm.config.schema import TrainSettings
from hpc_ldm.data.training_set import TrainingSet
from hpc_ldm.data.windows import draw_windows, most_snapshots
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel
from hpc_ldm.training.batch import Batch, StagedBatch
from hpc_ldm.training.distributed import DistributedContext

_MOST_AHEAD = 4
_AHEAD_OF_A_GPU = 1


class WindowLoader:
    """A function from the step to this rank's batch. Threads prepare the next ones for a GPU, or from the disk."""

    def __init__(
        self,
        training_set: TrainingSet,
        settings: TrainSettings,
        context: DistributedContext,
        model: LatentDynamicsModel,
    ) -> None:
        spec = model.spec
        self._device = model.device
        self._draw = partial(
            draw_windows,
            training_set.held_back(settings.hold_back or 0.0),
            settings,
            share=context.share,
            periods=spec.periods,
            with_slopes=bool(spec.settings.second_order),
        )
        self._coming: dict[int, Future[StagedBatch]] = {}
        self._ahead = 0 if self._device.type == "cpu" else _AHEAD_OF_A_GPU
        if training_set.streams:
            windows = math.ceil(settings.batch_size / context.size)
            gibibytes = training_set.snapshot_bytes * windows * most_snapshots(settings) / 2**30
            if gibibytes > settings.memory:
                raise HpcLdmError(
                    f"A rank's batch takes up to {gibibytes:.3g} GiB, and train.memory is {settings.memory:g}. "
                    "Raise that, or lower train.batch_size or train.decoded."
                )
            self._ahead = min(_MOST_AHEAD, int(settings.memory / gibibytes) - 1)
        self._readers = ThreadPoolExecutor(max(1, self._ahead))

    def __call__(self, step: int) -> Batch:
        ready = self._coming.get(step)
        coming = range(step + 1, step + 1 + self._ahead)
        self._coming = {later: self._coming.get(later) or self._readers.submit(self._stage, later) for later in coming}
        return (ready.result() if ready else self._stage(step)).uploaded(step)

    def _stage(self, step: int) -> StagedBatch:
        # A new thread would pin its memory through the first GPU, which may be another rank's.
        with torch.cuda.device(self._device if self._device.type == "cuda" else -1):
            return StagedBatch(self._draw(step), self._device)
