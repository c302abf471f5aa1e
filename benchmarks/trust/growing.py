"""Growing a Burgers model: by the simulations that `suggest` names, and from an earlier model."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

import hpc_ldm
from benchmarks.timing import threads
from benchmarks.trust.subjects import preset_solver
from hpc_ldm import Trajectory
from hpc_ldm.config.loading import load_config
from hpc_ldm.config.schema import Config
from hpc_ldm.evaluation.indicators import relative_error
from hpc_ldm.fom.generate import generate_dataset
from hpc_ldm.suggesting.suggest import suggest_to_file

PRESET = "burgers-quick"
SIMULATIONS = 12
_BATCH = 3  # The loop starts with so many equally spaced simulations, and each round adds as many.
_EARLY_SHARE = 0.1  # Each round but the last takes this share of the steps.
_BEFORE = 20  # The earlier model has so many runs, and a fifth more are added.


class Outcome(NamedTuple):
    """A model's errors over the trained times, and what it took."""

    mean: float
    largest: float
    steps: int
    seconds: float


@dataclass(frozen=True)
class Growth:
    """One seed of both comparisons, on one thread. `out` must be new, since the trainings are timed."""

    out: Path
    seed: int
    steps: int = 5000
    settings: Sequence[str] = ()
    tests: int = 100

    def chosen_and_spaced(self) -> tuple[Outcome, Outcome]:
        """The equally spaced simulations get as many steps as fill the loop's time, with its suggestions."""
        data = self._generated("chosen", _BATCH)
        rounds = SIMULATIONS // _BATCH
        early = round(_EARLY_SHARE * self.steps)
        model = None
        seconds = 0.0
        for index, steps in enumerate([early] * (rounds - 1) + [self.steps - (rounds - 1) * early]):
            if model:
                started = time.perf_counter()
                with threads(1):
                    suggest_to_file(str(model), _BATCH, self.out / "next.csv", np.empty(0), np.empty(0))
                seconds += time.perf_counter() - started
                self._generated("chosen", _BATCH, np.loadtxt(self.out / "next.csv", skiprows=1)[:, None])
            model, last = self._trained(f"round-{index}", data, steps, model)
            seconds += last
        assert model
        even = max(self.steps, round(steps * seconds / last))
        spaced, spaced_seconds = self._trained("equal", self._generated("spaced", SIMULATIONS), even)
        return self._outcome(model, self.steps, seconds), self._outcome(spaced, even, spaced_seconds)

    def continued_and_fresh(self) -> tuple[Outcome, Outcome]:
        """The new runs are drawn at random. The earlier model had as many steps as the fresh one."""
        earlier, _ = self._trained("earlier", self._generated("grown", _BEFORE), self.steps)
        added = np.random.default_rng(self.seed).uniform(*self._range, (_BEFORE // 5, 1))
        data = self._generated("grown", _BEFORE, added)
        continued, seconds = self._trained("continued", data, self.steps // 3, earlier)
        fresh, fresh_seconds = self._trained("fresh", data, self.steps)
        return self._outcome(continued, self.steps // 3, seconds), self._outcome(fresh, self.steps, fresh_seconds)

    def _config(self, *settings: str) -> Config:
        only_training = ["sampling.validation_share=0", "sampling.interp=0", "sampling.extrap=0"]
        return load_config(PRESET, [*self.settings, *only_training, f"train.seed={self.seed}", *settings])

    def _generated(self, name: str, points: int, added: np.ndarray | None = None) -> Path:
        config = self._config(f"sampling.points=[{points}]")
        generate_dataset(config, self.out / name, "scipy", 1, added=None if added is None else lambda _: added)
        return self.out / name

    def _trained(self, name: str, data: Path, steps: int, earlier: Path | None = None) -> tuple[Path, float]:
        """A model that goes on from another gets nothing but its steps and its seed."""
        settings = [f"train.steps={steps}", f"train.seed={self.seed}"]
        config = load_config(None, settings) if earlier else self._config(*settings)
        started = time.perf_counter()
        with threads(1):
            hpc_ldm.train(data, self.out / name, config, device="cpu", start_from=earlier)
        return self.out / name, time.perf_counter() - started

    @property
    def _range(self) -> tuple[float, float]:
        sampling = self._config().sampling
        return sampling.low[0], sampling.high[0]

    @cached_property
    def _tested(self) -> Sequence[Trajectory]:
        """The viscosities are the middles of equal parts of the range."""
        edges = np.linspace(*self._range, self.tests + 1)
        return preset_solver(PRESET, self.settings)((edges[:-1] + edges[1:])[:, None] / 2)

    def _outcome(self, folder: Path, steps: int, seconds: float) -> Outcome:
        model = hpc_ldm.load(folder)
        count = np.count_nonzero(self._tested[0].t <= model.info.times[1])
        errors = np.ma.stack(
            [relative_error(run.u[:count], model.predict(run.u[0], run.t[:count], run.mu)) for run in self._tested]
        )
        return Outcome(float(errors.mean()), float(errors.max()), steps, seconds)
