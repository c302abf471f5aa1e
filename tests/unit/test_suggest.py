"""`suggest`."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from forced_problems import heated_modes
from hypothesis import given
from hypothesis import strategies as st
from support import RELEASED, decaying_waves, heat, modal, tiny, written

import hpc_ldm
from hpc_ldm.importing.parameter_tables import read_parameters
from hpc_ldm.suggesting.candidates import candidates
from hpc_ldm.suggesting.table import prepare_table, write_table


@pytest.fixture
def suggested(cli, here):
    def run(model, count, *flags):
        code, run.printed, log = cli("suggest", model, "--count", count, "--out", "next.csv", *flags)
        assert code == 0, log
        return np.loadtxt("next.csv", delimiter=",", skiprows=1, ndmin=2)

    return run


def trained(train, val, config):
    hpc_ldm.train(written("data", {"train": train, "val": val}), "run", config, device="cpu")
    return "run"


def test_it_fills_a_gap_in_the_data_with_rows_that_are_spread_apart(suggested):
    runs = [heat(diffusivity) for diffusivity in (*np.linspace(0.5, 0.8, 7), 1.45, 1.5)]
    mu = np.sort(suggested(trained(runs, [heat(0.62), heat(0.73)], tiny(60)), 3)[:, 0])
    assert np.diff([0.8, *mu, 1.45]).min() > 0.06
    assert suggested.printed.split()[:2] == ["mu", "mean"] and len(suggested.printed.splitlines()) == 4


def test_the_shipped_burgers_model_asks_for_its_steepest_fronts(suggested):
    assert np.median(suggested("burgers", 5)) < 0.05


def test_a_wider_box_is_explored_and_never_left(suggested, pair_run):
    mu = suggested(pair_run, 6, "--low", "-1,0.5", "--high", 1.5, 4)
    assert (mu >= [-1, 0.5]).all() and (mu <= [1.5, 4]).all() and len(np.unique(mu, axis=0)) == 6
    assert mu[:, 0].min() < 0 and mu[:, 1].max() > 3
    assert Path("next.csv").read_text().startswith("nu,alpha\n")
    np.testing.assert_array_equal(suggested(pair_run, 6, "--low", "-1,0.5", "--high", 1.5, 4), mu)


@pytest.mark.parametrize("kind", ["several starts", "inputs"])
def test_it_needs_no_initial_state_and_no_inputs(suggested, kind):
    t = np.linspace(0, 1, 11)
    values = (1, 1.1, 1.2, 2, 1.15)
    runs = [heated_modes(t, np.c_[np.sin(7 * value * t), t], value) for value in values]
    if kind == "several starts":
        runs = [replace(heat(value), u=value * heat(value).u) for value in values]
    assert 1.25 < suggested(trained(runs[:4], runs[4:], modal(modes=2)), 1).item() < 1.95


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--count", 0], "Ask for 1 to 1000"),
        (["--count", 10**6], "Ask for 1 to 1000"),
        (["--low", 1], "for each of: nu, alpha"),
        (["--low", 1, "nan"], "for each of: nu, alpha"),
        (["--low", 9, 1], "nu would run from 9 down to"),
        (["--low", 1, 1, "--high", 1, 1], "The ranges leave 1 new simulation"),
        (["--out", "next.txt"], "must end in .csv"),
        (["--out", "own.csv"], "is not an earlier suggestion"),
    ],
)
def test_a_wrong_request_writes_nothing(cli, here, pair_run, flags, message):
    Path("own.csv").write_text("nu,alpha\n0.5,1\n")
    usual = [word for pair in (("--count", 2), ("--out", "next.csv")) if pair[0] not in flags for word in pair]
    code, _, log = cli("suggest", pair_run, *usual, *flags)
    assert code == 2 and message in log
    assert [path.read_text() for path in here.iterdir()] == ["nu,alpha\n0.5,1\n"]


def test_a_model_that_cannot_suggest_says_why(cli, here):
    runs = list(decaying_waves(3, parameters=0))
    assert "no parameters" in cli("suggest", trained(runs[:2], runs[2:], tiny()), "--count", 1, "--out", "a.csv")[2]
    assert "train.steps=0" in cli("suggest", RELEASED / "v1/line", "--count", 1, "--out", "a.csv")[2]


@pytest.mark.parametrize(
    "name", ["=1+A1", "-k", "@x", 'a "b", c; d', "# of cells", "Δp [Pa]", "\N{GREEK SMALL LETTER NU}"]
)
@pytest.mark.parametrize("others", [[], ["other"]])
def test_a_name_stays_text_and_is_read_back(here, caplog, name, others):
    names = [name, *others]
    mu = np.array([[1.25e-7, -3.0], [2.0, 4e5]])[:, : len(names)]
    for _ in range(2):
        prepare_table(Path("a.csv"), names)
        write_table(Path("a.csv"), names, mu)
    header = next(csv.reader(Path("a.csv").read_text(encoding="utf-8").splitlines()))
    assert header[0].strip() == name and header[0][0] not in "=+-@"
    np.testing.assert_array_equal(read_parameters("a.csv", None, names[::-1], "it takes"), mu[:, ::-1])
    assert not caplog.text


@given(st.lists(st.tuples(st.floats(-1e6, 1e6), st.floats(1e-3, 1e6)), min_size=1, max_size=8), st.integers(1, 100))
def test_candidates_are_distinct_and_fill_their_box(sides, count):
    low, width = np.transpose(sides)
    mu = candidates(np.array([low, low + width]), count)
    assert len(np.unique(mu, axis=0)) == len(mu) > 3 * count
    np.testing.assert_array_equal([mu.min(0), mu.max(0)], [low, low + width])
