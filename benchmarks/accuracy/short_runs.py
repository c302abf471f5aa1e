"""Brief trainings on the full datasets, one thread each, and their errors."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

import hpc_ldm
from benchmarks.timing import threads
from hpc_ldm.config.loading import load_config
from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.manifest import MANIFEST_NAME
from hpc_ldm.data.splits import intervals
from hpc_ldm.evaluation.indicators import relative_error
from hpc_ldm.evaluation.selection import seeded_sample
from hpc_ldm.fom.generate import generate_dataset
from hpc_ldm.model.storage.model_file import read_model

ERRORS = ("interp, [0, T1]", "interp, [0, T]", "extrap, [0, T]")
_SAMPLE = 24
_VALIDATION_SHARE = 0.1  # of a budget in minutes


@dataclass(frozen=True)
class Run:
    """A finished training, and the dataset that it was trained on."""

    folder: Path
    store: DatasetStore

    def seconds(self) -> float:
        return read_model(self.folder).record.history[-1].seconds

    def errors(self) -> list[float]:
        """Measures each of ERRORS, on a seeded sample of each split."""
        model = hpc_ldm.load(self.folder)
        manifest = self.store.manifest
        found = {}
        for split in ("interp", "extrap"):
            sample = map(self.store.read, seeded_sample(manifest.splits[split], _SAMPLE))
            found[split] = np.ma.stack([relative_error(o.u, model.predict(o.u[0], o.t, o.mu)) for o in sample])
        trained = len(intervals(manifest, self.store.times(0))["train"])
        return [found["interp"][:, :trained].mean(), found["interp"].mean(), found["extrap"].mean()]


@dataclass(frozen=True)
class Lab:
    """The folders and the size of the short runs. It solves and trains only what is not there yet."""

    data: Path
    out: Path
    steps: int = 1500
    data_settings: Mapping[str, Sequence[str]] = field(default_factory=dict)  # by problem

    def dataset(self, problem: str) -> Path:
        folder = self.data / problem
        if not (folder / MANIFEST_NAME).exists():
            config = load_config(problem, self.data_settings.get(problem, ()))
            generate_dataset(config, folder, "scipy", len(os.sched_getaffinity(0)))
        return folder

    def ours(self, problem: str, *changes: str) -> Run:
        name = re.sub(r"\W+", "-", "-".join([problem, *changes])).strip("-")
        return self._train(problem, name, load_config(f"{problem}-quick", [f"train.steps={self.steps}", *changes]))

    def papers(self, problem: str) -> Run:
        """Trains the paper's recipe for as long as ours took."""
        minutes = self.ours(problem).seconds() / 60 / (1 - _VALIDATION_SHARE)
        config = load_config({"base": f"{problem}-paper", "train": {"steps": None, "minutes": minutes}})
        return self._train(problem, f"{problem}-paper", config)

    def _train(self, problem: str, name: str, config: object) -> Run:
        data = self.dataset(problem)
        folder = self.out / name
        with threads(1):
            hpc_ldm.train(data, folder, load_config(config, ["train.validations=1"]), device="cpu")
        return Run(folder, DatasetStore(data))
