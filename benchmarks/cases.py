"""The presets' models and solvers, at full size or in miniature."""

import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.timing import Bench
from hpc_ldm.config.loading import load_config
from hpc_ldm.config.schema import Config
from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.training_set import TrainingSet
from hpc_ldm.fom.generate import generate_dataset
from hpc_ldm.fom.problems import PROBLEMS
from hpc_ldm.fom.solver import Solver
from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel
from hpc_ldm.training.model_builder import ModelBuilder

NAMES = {"burgers": "Burgers", "adr": "ADR"}
CORNERS = {
    preset: [f"sampling.points={[2] * len(PROBLEMS[preset].parameters)}", "sampling.interp=0", "sampling.extrap=0"]
    for preset in NAMES
}
TINY = ["problem.steps=20", "problem.final_time=0.6", "train.batch_size=2"]


class Case:
    """A preset, with only the corners of its parameter box solved. Its models are untrained."""

    def __init__(self, bench: Bench, preset: str) -> None:
        self.config: Config = load_config(preset, [*CORNERS[preset], *bench.size([], TINY)])
        with tempfile.TemporaryDirectory() as folder:
            generate_dataset(self.config, Path(folder), "scipy")
            store = DatasetStore(folder)
            self.training_set = TrainingSet(store, self.config.train.stride)
            self.trajectory = store.read(0)
        self._manifest = store.manifest
        self._builder = ModelBuilder(self.config, store.manifest, self.training_set)

    def model(self, backend: str, preset: str | None = None) -> LatentDynamicsModel:
        """Builds this preset's model, or another's on the same data."""
        builder = ModelBuilder(load_config(preset), self._manifest, self.training_set) if preset else self._builder
        return builder.model(backend)

    def solver(self, library: str) -> Solver:
        return Solver(PROBLEMS[self.config.problem.name], self.config.problem, library)

    def parameters(self, count: int) -> np.ndarray:
        """Spaces parameters along the diagonal of the training box, in the middle of equal parts."""
        low = np.array(self.config.sampling.low)
        high = np.array(self.config.sampling.high)
        return low + (high - low) * (np.arange(count)[:, None] + 0.5) / count


@cache
def case_of(bench: Bench, preset: str) -> Case:
    return Case(bench, preset)
