"""The modal model on one core: a query beside the plate's solver, and a training step on ever finer meshes."""

import tempfile
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch

import hpc_ldm
from benchmarks.page import table
from benchmarks.scoreboard.generated import dye, plate, plate_solver
from benchmarks.timing import Bench, ms, one_core, require_agreement, times
from hpc_ldm.config.loading import load_config
from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.training_set import TrainingSet
from hpc_ldm.training.distributed import DistributedContext
from hpc_ldm.training.model_builder import ModelBuilder
from hpc_ldm.training.trainer import Trainer

_STATED = {"kind": "modal", "modes": 24, "degree": 1, "neurons": 0, "time_input": "none", "regression": {}}


def run(bench: Bench) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        yield _query(bench, Path(folder))
        yield _steps(bench, Path(folder))


def _query(bench: Bench, folder: Path) -> str:
    """At full size the model is the one that no config gives."""
    plate(count=bench.size(128, 64)).write(folder)
    small = {"regression": {"rule": "backward_euler"}, "parameter_scales": ["linear"] * 5}
    config = bench.size(None, {"model": _STATED | small, "train": {"steps": 1, "substeps": 3}})
    model = hpc_ldm.train(folder / "data", folder / "run", config, device="cpu")
    one = hpc_ldm.open_dataset(folder / "data")["val"][0]
    solve = partial(plate_solver(len(one.t) - 1)[0], one.mu)
    calls = {
        "scikit-fem and SuperLU, assembled before": solve,
        "`predict`": partial(model.predict, one.u[0], one.t, one.mu),
        "`predict` on tensors": partial(model.predict, torch.tensor(one.u[0]), one.t, one.mu),
    }
    require_agreement("predict", [calls["`predict`"]()], [solve().u], bench.size(3e-3, 1e-2))
    with one_core():
        seconds = [timing.median for timing in bench.race(calls).values()]
    rows = ([name, ms(its), times(seconds[0] / its)] for name, its in zip(calls, seconds, strict=True))
    return table([f"the plate, {len(one.t)} snapshots", "ms", "speed-up"], rows)


def _steps(bench: Bench, folder: Path) -> str:
    """The finer meshes repeat each point of the dye's, so the coordinates are the same."""
    config = load_config({"model": _STATED, "train": {"steps": 100, "substeps": 2, "window": 32}})
    runs = dye().runs[: bench.size(8, 3)]
    steps = {}
    for repeats in bench.size((1, 16, 256), (1, 2)):
        data = folder / f"dye-{repeats}"
        hpc_ldm.write_dataset(data, (replace(one, u=np.repeat(one.u, repeats, 1)) for one in runs))
        store = DatasetStore(data)
        builder = ModelBuilder(config, store.manifest, TrainingSet(store, 1))
        for backend in ("cpu", "reference") if repeats == 1 else ("cpu",):
            trainer = Trainer(
                builder.model(backend), builder.training_set, builder.train, DistributedContext(torch.device("cpu"))
            )
            steps[f"{store.manifest.space[0]:,} points, `{backend}`"] = partial(trainer.step, 1)
    with one_core():
        seconds = [timing.median for timing in bench.race(steps).values()]
    rows = ([name, ms(its), times(its / seconds[0])] for name, its in zip(steps, seconds, strict=True))
    return table(["a training step with 24 modes", "ms", "over the first"], rows)
