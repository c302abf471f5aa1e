"""The models inside the package, against freshly solved trajectories and the figures in docs/results.md."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import hpc_ldm
from benchmarks.page import DOCS, read_table
from hpc_ldm.config.loading import load_config
from hpc_ldm.evaluation.indicators import relative_error
from hpc_ldm.fom.plan import Plan
from hpc_ldm.fom.problems import PROBLEMS
from hpc_ldm.fom.solver import Solver
from hpc_ldm.model.storage.location import SHIPPED
from hpc_ldm.model.storage.model_file import read_model

NAMES = ["adr", "burgers"]


def published(name, split):
    """The long-term errors on [0, T1] and [0, T]."""
    cells = read_table(DOCS / "results.md", name)[1][split]
    return [float(cell.strip(" *").split()[0]) for cell in (cells[0], cells[3])]


def errors_at(name, parameters):
    """The error of each parameter's trajectory at each time."""
    model = hpc_ldm.load(name)
    solver = Solver(PROBLEMS[name], load_config(name).problem, "scipy")
    solved = (solver.solve(np.array(row)) for row in parameters)
    return np.ma.stack([relative_error(one.u, model.predict(one.u[0], one.t, one.mu)) for one in solved])


def measured(name, split, count):
    """On `count` of the split's parameters, from the middles of equal strata of the first."""
    plan = Plan(load_config(name))
    mu = plan.mu
    ranked = sorted(tuple(mu[number]) for number in plan.splits[split])
    chosen = [ranked[(2 * index + 1) * len(ranked) // (2 * count)] for index in range(count)] if count else ranked
    errors = errors_at(name, chosen)
    return [errors[:, :401].mean(), errors.mean()]


@pytest.mark.parametrize("name", NAMES)
def test_a_model_is_small_and_comes_from_its_plain_preset(name):
    record = read_model(name).record
    config = load_config(name)
    assert SHIPPED[name].stat().st_size < 1_000_000
    worked_out = config.train.model_copy(update={"hold_back": 0, "validation_runs": 0, "patience": 10, "shifts": False})
    assert record.train == worked_out
    assert record.history[-1].step == config.train.steps
    stated = config.model.model_dump(exclude_none=True)
    assert record.spec.settings.model_dump(include=set(stated)) == stated
    assert re.fullmatch("[0-9a-f]{40}", record.provenance["commit"])


@pytest.mark.parametrize("split", ["interp", "extrap"])
@pytest.mark.parametrize("name", NAMES)
def test_a_few_trajectories_are_near_the_published_errors(name, split):
    """Errors vary severalfold over a split, so four trajectories estimate its mean only roughly."""
    assert (np.array(measured(name, split, 4)) < 1.5 * np.array(published(name, split))).all()


@pytest.mark.acceptance
@pytest.mark.parametrize("split", ["interp", "extrap"])
@pytest.mark.parametrize("name", NAMES)
def test_the_whole_split_has_the_published_errors(name, split):
    assert measured(name, split, None) == pytest.approx(published(name, split), rel=0.02)


@pytest.mark.acceptance
def test_adr_has_a_tenth_to_spare_at_freshly_drawn_parameters():
    sampling = load_config("adr").sampling
    drawn = np.random.default_rng(2026).uniform(sampling.low, sampling.high, (500, 3))
    errors = errors_at("adr", drawn)[:, :401].mean(axis=1)
    print(f"On [0, T1]: {errors.mean():.3e} +- {errors.std() / len(errors) ** 0.5:.1e}")
    assert errors.mean() < 2.7e-3


def test_the_command_line_knows_them_by_name(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli("predict", "burgers", "--mu", 0.2, "--times", 0, 3, "--out", "u.npz")[0] == 0
    start, end = np.load("u.npz")["u"][..., 0]
    assert end.sum() == pytest.approx(start.sum(), rel=2e-3)  # the equation conserves it
    assert end.max() < 0.7 * start.max()
    assert "shipped model" in cli("info", "adr")[1]
    assert "one of: adr, burgers" in cli("predict", "burger", "--times", 0, "--out", "u.npz")[2]


def test_a_users_own_run_of_that_name_comes_first(burgers_run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(hpc_ldm.HpcLdmError, match="no model at"):
        hpc_ldm.load(Path("burgers"))
    shutil.copytree(burgers_run, "burgers")
    assert "space=(64,)" in repr(hpc_ldm.load("burgers"))
