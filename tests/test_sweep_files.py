"""What is checked and proposed without Ray."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT

from hpc_ldm.search.proposals import propose
from hpc_ldm.search.sweep import load_sweep
from hpc_ldm.search.trial_store import Trial


@pytest.mark.parametrize(("name", "size"), [("burgers", 16), ("adr", 16), ("burgers-encoding", 3)])
def test_the_shipped_sweeps_load(name, size):
    assert load_sweep(str(ROOT / f"tuning/{name}.toml")).size == size


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "varies nothing"),
        ("[space]\ntrain.lerning_rate = { choices = [1.0] }", "Did you mean 'train.learning_rate'"),
        ("[space]\ntrain.window = { low = 1, high = 9 }", "train.window = 1"),
        ("[space]\ntrain.window = { low = 2.0, high = 9.0 }", "train.window = 2.0"),
        ("[space]\ntrain.anchor = { low = 0, high = 1, log = true }", "0 < low"),
        ("[space]\ntrain.anchor = { low = 2, high = 1 }", "low < high"),
        ("[space]\ntrain.anchor = [1, 2]", "Write { choices"),
        ("[space]\ntrain.anchor = { choices = [] }", "at least 1 item"),
        ("[space]\ntrain.interpolation = { low = 0, high = 4 }", "train.interpolation = 1"),
        ("[space]\nproblem.nodes = { choices = [8] }", "cannot vary problem.nodes"),
        ("[space]\nmodel.time_input = { choices = ['none', 'periodic'] }", "needs a period"),
        ("[space]\nmodel.widths = { choices = [[8], [8, 8, 8, 8, 8, 8, 8, 8]] }", "8 levels"),
        ("[search]\ntrails = 3\n[[points]]\ntrain.seed = 1", "Did you mean 'trials'"),
        ("[search]\nworkers = 2\ngpus = 0.5\n[[points]]\ntrain.seed = 1", "cannot share a GPU"),
        ("points = 3", "a list of tables"),
    ],
)
def test_a_bad_sweep_is_refused_before_anything_starts(cli, burgers_data, tmp_path, monkeypatch, text, message):
    monkeypatch.setattr("hpc_ldm.search.tune.ray_session", lambda _: pytest.fail("Ray would start"))
    (tmp_path / "sweep.toml").write_text(text)
    code, _, log = cli("tune", tmp_path / "sweep.toml", "--data", burgers_data, "--out", tmp_path / "out")
    assert (code, message in log) == (2, True), log
    assert not (tmp_path / "out").exists()


@given(seed=st.integers(0, 2**31 - 1))
def test_proposals_repeat_and_are_valid_settings(seed):
    sweep = load_sweep(str(ROOT / "tuning/adr.toml"), [f"search.seed={seed}"])
    point = propose(sweep, [])
    assert point == propose(sweep, [])
    assert 4 <= sweep.config_at(point).train.window <= 16


def test_proposals_move_towards_the_best():
    sweep, trials = load_sweep(str(ROOT / "tuning/burgers.toml")), []
    for number in range(40):
        point = propose(sweep, trials)
        distance = abs(math.log(point["train.learning_rate"] / 1e-3))
        trials.append(Trial(number=number, point=point, status="finished", history=((1.0, distance),)))
    assert sum(trial.error for trial in trials[-15:]) / 15 < 0.6  # blind draws give 1.3
