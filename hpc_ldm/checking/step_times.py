"""Times a training step at several batch sizes on each rank alone, and at one size on all ranks together."""

import tempfile
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from hpc_ldm.checking.advice import StepTimes
from hpc_ldm.config.schema import Config
from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.training_set import TrainingSet
from hpc_ldm.data.trajectory import Trajectory
from hpc_ldm.data.writer import write_dataset
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.kernels.torch_state import true_float32
from hpc_ldm.machine import within_memory
from hpc_ldm.training import memory
from hpc_ldm.training.distributed import DistributedContext
from hpc_ldm.training.model_builder import ModelBuilder, new_model
from hpc_ldm.training.trainer import Trainer

_RUNS = 8  # A step costs the same however many runs there are, so only these are read.
_FACTORS = (1 / 16, 1 / 4, 1, 4, 16, 64)
_STEPS = 8  # Windows differ in length from step to step, so every size takes the same steps.
_ROUNDS = 3
_LONGEST_STEP = 0.15  # A size that takes these seconds is the last, which keeps the job short.


def measure(config: Config, data: Path | None, context: DistributedContext) -> StepTimes:
    """All ranks time at once, as they would train, and the slowest one counts."""
    with ExitStack() as stack, true_float32():
        store = DatasetStore(data or _made_up_data(Path(stack.enter_context(tempfile.TemporaryDirectory()))))
        room = memory.snapshot_budget(config.train, context)
        training_set = TrainingSet(store, config.train.stride, room, left_out=store.manifest.splits["train"][_RUNS:])
        builder = ModelBuilder(config, store.manifest, training_set).agreed(context)
        if builder.kind.search:
            raise HpcLdmError("This kind of model trains on the CPU, so no GPU is worth asking for. Time another.")
        batch = builder.train.batch_size
        seconds: dict[int, float] = {}

        def alone(windows: int) -> float:
            with within_memory("A step", memory.REMEDY):
                return _step_seconds(builder, windows, DistributedContext(context.device))

        for windows in sorted({max(1, int(factor * batch)) for factor in _FACTORS}):
            if windows > batch and max(seconds.values()) > _LONGEST_STEP:
                break
            try:
                seconds[windows] = max(context.on_each(partial(alone, windows)))
            except HpcLdmError:
                if windows <= batch:
                    raise
                break  # A larger batch need not fit in memory.
        together = _step_seconds(builder, batch * context.size, context) if context.size > 1 else None
    return StepTimes(batch, seconds, context.size, together)


def _step_seconds(builder: ModelBuilder, batch: int, context: DistributedContext) -> float:
    """Returns the best of a few rounds. The first step compiles, and is not timed."""
    settings = builder.train_for(10**6).model_copy(update={"batch_size": batch})
    model = new_model(builder.spec, settings, builder.statistics, "auto", context)
    trainer = Trainer(model, builder.training_set, settings, context)
    trainer.step(0)
    rounds = []
    for _ in range(_ROUNDS):
        started = time.perf_counter()
        for step in range(1, 1 + _STEPS):
            trainer.step(step)
        rounds.append((time.perf_counter() - started) / _STEPS)
        if context.on_leader(lambda: rounds[-1] > _LONGEST_STEP):
            break
    return min(rounds)


def _made_up_data(folder: Path) -> Path:
    """Writes travelling bumps with the shape of the Burgers preset's snapshots. Only their shape matters to a time."""
    x = np.linspace(0, 1, 1024)
    t = np.linspace(0, 10, 401)
    speeds = np.linspace(0.02, 0.05, _RUNS)
    bumps = (np.exp(-100 * (x - 0.2 - speed * t[:, None]) ** 2)[..., None] for speed in speeds)
    write_dataset(folder, (Trajectory(t=t, mu=mu[None], u=u) for mu, u in zip(speeds, bumps, strict=True)))
    return folder
