"""Ten sensors beside the whole field, and a Jacobian beside a query, on one core."""

import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from itertools import cycle
from pathlib import Path

import numpy as np

import hpc_ldm
from benchmarks.cases import NAMES
from benchmarks.page import table
from benchmarks.timing import Bench, ms, one_core, require_agreement, times

_SENSORS = 10
_TIMES = (21, 101, 1001)


def run(bench: Bench) -> Iterator[str]:
    with warnings.catch_warnings(action="ignore"):
        yield _sensors(bench)
        yield _jacobians(bench)


def _heat(rate: float, side: int) -> hpc_ldm.Trajectory:
    x = np.linspace(0, np.pi, side)
    t = np.linspace(0, 1, 11)
    waves = (np.multiply.outer(np.exp(-rate * k * t) / k, np.outer(np.cos(k * x), np.cos(x))) for k in (1, 2, 3))
    return hpc_ldm.Trajectory(t=t, mu=np.array([rate]), u=(1.5 + sum(waves) / 2)[..., None])


def _sensors(bench: Bench) -> str:
    """The models have their default sizes and hardly any training, which does not change their speed."""
    side = bench.size(256, 32)
    runs = [_heat(rate, side) for rate in np.linspace(1, 2, 6)]
    at = np.random.default_rng(0).random((_SENSORS, 2))
    nodes = np.random.default_rng(0).integers(side**2, size=_SENSORS)
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        hpc_ldm.write_dataset(Path(folder, "data"), runs)
        for kind, conserved in bench.size(
            [("conv", False), ("conv", True), ("modal", False), ("modal", True)], [("conv", False)]
        ):
            config = {"model": {"kind": kind, "conserved": conserved}, "train": {"steps": 2, "batch_size": 2}}
            model = hpc_ldm.train(Path(folder, "data"), Path(folder, f"{kind}{conserved}"), config, device="cpu")
            query = (runs[0].u[0], runs[0].t, [1.5])
            whole = model.predict(*query).reshape(len(runs[0].t), -1, 1)
            require_agreement("A sensor", [model.predict(*query, at=model.info.coords[nodes])], [whole[:, nodes]], 1e-5)
            cells = []
            for count in bench.size(_TIMES, (3,) * len(_TIMES)):
                ask = partial(model.predict, t=np.linspace(0, 1, count), mu=[1.5])
                starts = cycle(runs[0].u[:2])
                calls = {
                    "whole": partial(ask, runs[0].u[0]),
                    "again": partial(ask, runs[0].u[0], at=at),
                    "new": lambda ask=ask, starts=starts: ask(next(starts), at=at),
                }
                with one_core():
                    seconds = {key: timing.median for key, timing in bench.race(calls, rounds=7).items()}
                again, new = (times(seconds["whole"] / seconds[key]) for key in ("again", "new"))
                cells.append(f"{ms(seconds['whole'])} ms, {again} ({new})")
            rows.append([f"{kind}, conserved" if conserved else kind, *cells])
    return table(["whole field, and speed-up", *(f"{count} times" for count in _TIMES)], rows)


def _jacobians(bench: Bench) -> str:
    rows = []
    for preset, name in NAMES.items():
        model = hpc_ldm.load(preset)
        info = model.info
        mu = np.mean(list(info.parameters.values()), 1)
        sensors = info.coords[np.random.default_rng(0).integers(len(info.coords), size=_SENSORS)]
        for label, at in (("ten sensors", sensors), ("the whole field", None)):
            cells = []
            for count in bench.size(_TIMES, (3,) * len(_TIMES)):
                query = (info.initial_state, np.linspace(*info.times, count), mu)
                calls = {key: partial(getattr(model, key), *query, at=at) for key in ("predict", "jacobian")}
                with one_core():
                    timings = bench.race(calls)
                cells.append(f"{timings['jacobian'].median / timings['predict'].median / len(mu):.2f}")
            rows.append([f"{name}, {label}", *cells])
    return table(["queries for each parameter", *(f"{count} times" for count in _TIMES)], rows)
