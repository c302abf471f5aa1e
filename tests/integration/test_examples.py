"""The examples that put a surrogate to work, each against the full-order solver."""

import re
import runpy
from itertools import product

import numpy as np
import pytest
from scipy.optimize import least_squares
from support import ROOT

import hpc_ldm
from benchmarks.page import marked
from hpc_ldm.config.loading import load_config
from hpc_ldm.fom.problems import PROBLEMS
from hpc_ldm.fom.solver import Solver

SENSORS = {"burgers": ([460, 540, 600, 660],), "adr": ([8, 8, 16, 23, 23], [8, 23, 16, 8, 23])}


@pytest.fixture
def printed(capsys):
    """Runs an example, and gives the decimal numbers of each line that it prints."""

    def run(name):
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        return [list(map(float, re.findall(r"-?\d+\.\d+", line))) for line in capsys.readouterr().out.splitlines()]

    return run


def solver_of(name, steps):
    """Solves with the preset's own time step, for so many steps."""
    settings = load_config(name).problem
    shorter = {"steps": steps, "final_time": settings.final_time * steps / settings.steps}
    return Solver(PROBLEMS[name], settings.model_copy(update=shorter), "scipy")


def test_the_source_is_found(printed):
    x, y, diffusivity = printed("find_source.py")[0]
    assert [x, y] == pytest.approx([0.44, 0.57], abs=5e-3)
    assert diffusivity == pytest.approx(0.03, rel=0.05)


def test_the_sobol_indices_are_those_of_the_solver(printed):
    """Gauss's rule on 64 full-order solutions gives each variance."""
    nodes, weights = np.polynomial.legendre.leggauss(4)
    weights /= 2
    solver = solver_of("adr", 50)
    sides = [low + (high - low) * (nodes + 1) / 2 for low, high in hpc_ldm.load("adr").info.parameters.values()]
    peaks = np.reshape([solver.solve(np.array(mu)).u[::2, 24, 20].max() for mu in product(*sides)], (4, 4, 4))
    peaks -= peaks @ weights @ weights @ weights
    variance = peaks**2 @ weights @ weights @ weights
    first = [(np.moveaxis(peaks, axis, 0) @ weights @ weights) ** 2 @ weights for axis in range(3)]
    others = [(np.moveaxis(peaks, axis, -1) @ weights) ** 2 @ weights @ weights for axis in range(3)]
    expected = np.c_[first, variance - np.array(others)] / variance
    np.testing.assert_allclose(printed("sobol_indices.py"), expected, atol=0.02)


def test_the_chosen_signal_steers_the_solver(printed):
    assert printed("steer_rod.py")[-1][0] < 0.02


@pytest.mark.parametrize("draws", [2, pytest.param(20, marks=pytest.mark.acceptance)])
@pytest.mark.parametrize(
    ("name", "viscosities", "bound"),
    [("adr", None, 0.02), ("burgers", (0.02, 0.5), 0.02), ("burgers", (0.005, 0.02), 0.06)],
)
def test_least_squares_finds_the_shipped_models_parameters(name, viscosities, bound, draws, recwarn, publish):
    """The aim is 2 %. At its lowest viscosities, the Burgers model's own error at the front makes it miss that."""
    nodes = SENSORS[name]
    model = hpc_ldm.load(name)
    low, high = np.transpose(list(model.info.parameters.values()))
    at = model.info.coords.reshape(*model.info.space, -1)[nodes]
    solver = solver_of(name, 200)
    worst = 0
    for true in np.random.default_rng(0).uniform(*(viscosities or (low, high)), (draws, len(low))):
        one = solver.solve(true)
        query = (one.u[0], one.t[::10])
        fit = least_squares(
            lambda mu, query=query, one=one: (model.predict(*query, mu, at=at) - one.u[::10, *nodes]).ravel(),
            (low + high) / 2,
            lambda mu, query=query: model.jacobian(*query, mu, at=at).reshape(-1, len(mu)),
            bounds=(low, high),
        )
        worst = max(worst, np.abs(fit.x / true - 1).max())
    where = "viscosities from {} to {}".format(*viscosities) if viscosities else "anywhere in the trained ranges"
    publish("fits", f"`{name}`, {where}", len(at), marked(f"{worst:.2%}", worst > 0.02))
    assert worst < bound
    assert not recwarn.list
