"""A training step of the convolutional model on large grids, beside one on 64 x 64. Only the kind is stated."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import torch

import hpc_ldm
from benchmarks.large_problems import cloud
from benchmarks.page import table
from benchmarks.timing import Bench, ms, one_core, times
from hpc_ldm.config.loading import load_config
from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.training_set import TrainingSet
from hpc_ldm.training.distributed import DistributedContext
from hpc_ldm.training.model_builder import ModelBuilder
from hpc_ldm.training.trainer import Trainer


def trainer_on(bench: Bench, sides: tuple[int, ...], folder: Path) -> Trainer:
    hpc_ldm.write_dataset(folder, {"train": cloud(bench.size(12, 2), sides, seed=0, times=bench.size(26, 3))})
    store = DatasetStore(folder)
    config = load_config(None, ["model.kind=conv", "train.steps=1000", *bench.size([], ["train.batch_size=1"])])
    builder = ModelBuilder(config, store.manifest, TrainingSet(store, 1))
    return Trainer(builder.model("cpu"), builder.training_set, builder.train, DistributedContext(torch.device("cpu")))


def run(bench: Bench) -> Iterator[str]:
    grids = bench.size([(64, 64), (128, 128), (512, 512), (64, 64, 64)], [(8, 8), (136, 128)])
    count = bench.size(10, 1)
    with tempfile.TemporaryDirectory() as folder, one_core():
        trainers = {sides: trainer_on(bench, sides, Path(folder, str(sides))) for sides in grids}
        calls = {sides: lambda one=one: [one.step(step) for step in range(count)] for sides, one in trainers.items()}
        seconds = {sides: timing.median / count for sides, timing in bench.race(calls, rounds=3).items()}
    rows = []
    for sides, trainer in trainers.items():
        model = trainer.model
        shapes = (" x ".join(map(str, shape)) for shape in (sides, model.autoencoder.cells, model.latent_shape))
        rows.append([*shapes, ms(seconds[sides]), times(seconds[sides] / seconds[grids[0]])])
    yield table(["grid", "the convolutions see", "latent state", "ms a step", "over the first"], rows)
