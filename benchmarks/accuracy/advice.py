"""How good the report's advice is: each model is trained again with each of the three remedies."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import hpc_ldm
from benchmarks.accuracy.short_runs import Lab
from benchmarks.page import table
from benchmarks.timing import threads
from benchmarks.trust.subjects import preset_solver
from hpc_ldm import Trajectory

_X = np.linspace(0, 2 * np.pi, 64, endpoint=False)
_T = np.linspace(0, 1, 21)
_VALIDATION_RUNS = 8
_MODAL = {
    "kind": "modal",
    "degree": 2,
    "neurons": 0,
    "regression": {"ridge": 1e-8, "nonlinear_ridge": 1e-6, "parameter_degree": 2},
}


def burgers(count: int, seed: int) -> Iterable[Trajectory]:
    """The seed 0 spaces the viscosities evenly."""
    solve = preset_solver("burgers", ["problem.nodes=128", "problem.steps=60", "problem.final_time=6.0"])
    drawn = np.random.default_rng(seed).uniform(0.02, 0.5, count)
    return solve((drawn if seed else np.linspace(0.02, 0.5, count))[:, None])


def waves(count: int, seed: int) -> Iterator[Trajectory]:
    """Random states of six Fourier modes, which drift and fade."""
    random = np.random.default_rng(seed)
    k = np.arange(1, 7)
    for _ in range(count):
        start = (random.normal(size=len(k)) + 1j * random.normal(size=len(k))) / np.sqrt(k)
        u = (start * np.exp(np.outer(_T, -0.02 * k**2 - 1j * k))) @ np.exp(1j * np.outer(k, _X))
        yield Trajectory(t=_T, mu=np.zeros(0), u=u.real[..., None])


def pulse(count: int, seed: int) -> Iterator[Trajectory]:
    """A Gaussian with a speed and a rate of spreading."""
    for mu in np.random.default_rng(seed + 9).uniform([1, 0.3], [3, 0.7], (count, 2)):
        u = np.exp(-((_X - 1.5 - mu[0] * _T[:, None]) ** 2) / (0.3 + mu[1] * _T[:, None]))
        yield Trajectory(t=_T, mu=mu, u=u[..., None])


@dataclass(frozen=True)
class Case:
    """A training. Its size is the latent channels, or a modal model's modes."""

    problem: Callable[[int, int], Iterable[Trajectory]]
    runs: int
    steps: int
    size: int
    model: Mapping[str, Any]

    def remedies(self) -> dict[str, "Case"]:
        return {
            "simulations": replace(self, runs=2 * self.runs),
            "training": replace(self, steps=3 * self.steps),
            "latent": replace(self, size=2 * self.size),
        }

    def diagnosis(self, lab: Lab, name: str) -> dict[str, Any]:
        folder = lab.out / "advice" / name
        if not (folder / "data").exists():
            splits = {"train": self.problem(self.runs, 0), "val": self.problem(_VALIDATION_RUNS, 1)}
            hpc_ldm.write_dataset(folder / "data", splits)
        size = "modes" if "degree" in self.model else "latent_channels"
        config = {"model": {**self.model, size: self.size, "time_input": "none"}}
        with threads(1):
            hpc_ldm.train(folder / "data", folder, config | {"train": {"steps": self.steps, "validations": 2}})
            return hpc_ldm.evaluate(folder, folder / "data", folder / "report")["diagnosis"]


def _conv(levels: int, boundary: str = "zero") -> dict[str, Any]:
    return {"widths": [12] * levels, "channels": 16, "embedding": 16, "boundary": boundary}


CASES = [
    Case(burgers, 3, 800, 1, _conv(3)),
    Case(burgers, 16, 100, 1, _conv(3)),
    Case(burgers, 16, 500, 1, _conv(3)),
    Case(burgers, 16, 400, 1, _conv(6)),
    Case(burgers, 16, 20, 3, _MODAL),
    Case(waves, 60, 400, 1, _conv(3, "periodic")),
    Case(waves, 60, 400, 2, _conv(3, "periodic")),
    Case(waves, 60, 60, 2, _conv(2, "periodic")),
    Case(waves, 3, 400, 2, _conv(2, "periodic")),
    Case(pulse, 4, 500, 1, _conv(2)),
    Case(pulse, 30, 400, 1, _conv(2)),
    Case(pulse, 7, 20, 8, _MODAL),
]


def advice(lab: Lab) -> str:
    rows = []
    for number, case in enumerate(CASES):
        found = case.diagnosis(lab, str(number))
        cells = []
        for limit, changed in case.remedies().items():
            ratio = changed.diagnosis(lab, f"{number}-{limit}")["val"]["surrogate"] / found["val"]["surrogate"]
            cells.append(f"**{ratio:.2f}**" if limit == found["limit"] else f"{ratio:.2f}")
        model = hpc_ldm.load(lab.out / "advice" / str(number)).info
        rows.append(
            [f"{case.problem.__name__}, {model.kind}", case.runs, case.steps, np.prod(model.latent_shape), *cells]
        )
    remedies = ("twice the runs", "three times the steps", "twice the latent state")
    return table(["problem, kind", "runs", "steps", "latent numbers", *remedies], rows)
