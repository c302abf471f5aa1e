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


@given(seed=st.integers(0, 2**31 - 1))
def test_proposals_repeat_and_are_valid_settings(seed):
    sweep = load_sweep(str(ROOT / "tuning/adr.toml"), [f"search.seed={seed}"])
    point = propose(sweep, [])
    assert point == propose(sweep, [])
    assert 4 <= sweep.config_at(point).train.window <= 16


def test_proposals_move_towards_the_best():
    sweep = load_sweep(str(ROOT / "tuning/burgers.toml"))
    trials = []
    for number in range(40):
        point = propose(sweep, trials)
        distance = abs(math.log(point["train.learning_rate"] / 1e-3))
        trials.append(Trial(number=number, point=point, status="finished", history=((1.0, distance),)))
    assert sum(trial.error for trial in trials[-15:]) / 15 < 0.6  # blind draws give 1.3
