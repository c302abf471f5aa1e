"""The presets' models and solvers, at full size or in miniature."""

import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.timing import Bench
from hpc_ldm.config.loading import load_config
from hpc_ldm.config.schema import Config
from hpc_ldm.data.reader import Store
from hpc_ldm.data.windows import TrainingPart
from hpc_ldm.fom.problems import PROBLEMS
from hpc_ldm.fom.solver import Solver
from hpc_ldm.fom.sweep import generate
from hpc_ldm.model.network import Network
from hpc_ldm.training.defaults import describe

NAMES = {"burgers": "Burgers", "adr": "ADR"}


class Case:
    """A preset, with only the corners of its parameter box solved. Untrained weights take as long as trained ones."""

    def __init__(self, bench: Bench, preset: str) -> None:
        corners = [2] * len(PROBLEMS[preset].parameters)
        smaller = ["problem.steps=20", "problem.final_time=0.6", "train.batch_size=2"]
        overrides = [f"sampling.points={corners}", "sampling.interp=0", "sampling.extrap=0", *bench.size([], smaller)]
        self.config: Config = load_config(preset, overrides)
        with tempfile.TemporaryDirectory() as folder:
            generate(self.config, Path(folder), "scipy")
            store = Store(folder)
            self.part, self.trajectory = TrainingPart(store, self.config.train.stride), store.read(0)
        self.description = describe(self.config, store.manifest, self.part)

    def network(self, backend: str) -> Network:
        return Network(self.description, backend)

    def solver(self, library: str) -> Solver:
        return Solver(PROBLEMS[self.config.problem.name], self.config.problem, library)

    def parameters(self, count: int) -> np.ndarray:
        """Along the diagonal of the training box, in the middle of equal parts."""
        low, high = np.array(self.config.sampling.low), np.array(self.config.sampling.high)
        return low + (high - low) * (np.arange(count)[:, None] + 0.5) / count


@cache
def case_of(bench: Bench, preset: str) -> Case:
    return Case(bench, preset)
