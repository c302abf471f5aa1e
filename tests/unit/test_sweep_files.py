"""What is checked and proposed without Ray."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT, config_file

from hpc_ldm import HpcLdmError
from hpc_ldm.search.proposals import propose
from hpc_ldm.search.slots import Slots
from hpc_ldm.search.sweep import SearchSettings, load_sweep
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


def sweep_of(tmp_path_factory, **parts):
    return load_sweep(str(config_file(tmp_path_factory.mktemp("sweep"), parts)))


@settings(max_examples=6)
@given(seed=st.integers(0, 2**31 - 1), wanted=st.sampled_from([16, 27, 40]), running=st.integers(0, 7))
def test_no_point_is_tried_twice_while_others_run(tmp_path_factory, seed, wanted, running):
    space = {
        "model.channels": {"choices": [8, 16, 32, 16]},
        "model.widths": {"choices": [[8], [8, 8], [16]]},
        "train.window": {"low": 4, "high": 6},
    }
    # The first two are one point of the space, once the default number of channels is filled in.
    listed = [{"model.widths": [8], "train.window": 4}, {"model.widths": [8], "train.window": 4, "model.channels": 32}]
    sweep = sweep_of(tmp_path_factory, space=space, points=listed, search={"seed": seed, "trials": wanted})
    points = []
    while sweep.trials_to_add(points):
        assert len(points) + sweep.trials_to_add(points) == min(wanted, 27)
        statuses = ["finished"] * (len(points) - running) + ["running"] * running
        trials = [
            Trial(number=i, point=point, history=((1.0, point["train.window"]),), status=statuses[i])
            for i, point in enumerate(points)
        ]
        points.append(propose(sweep, trials))
    assert len({sweep.config_at(point).model_dump_json() for point in points}) == len(points) == min(wanted, 27)


@pytest.mark.parametrize(
    ("search", "nodes", "slots", "busy"),
    [
        ({}, [{"CPU": 6}, {"CPU": 2}], [6, 2], 0),
        ({}, [{"CPU": 16, "GPU": 4}, {"CPU": 16, "GPU": 2}], [4, 2], 6),
        ({}, [{"CPU": 1, "GPU": 4}], [4], 4),
        ({"cpus": 4}, [{"CPU": 8, "GPU": 4}], [2], 2),
        ({"workers": 3}, [{"CPU": 16, "GPU": 4}, {"CPU": 16, "GPU": 2}], [1, 0], 3),
        ({"gpus": 0.3}, [{"CPU": 16, "GPU": 4}], [12], 4),
        ({"gpus": 0}, [{"CPU": 2, "GPU": 4}], [2], 0),
    ],
)
def test_slots_are_what_fits_on_each_node(search, nodes, slots, busy):
    found = Slots.of(SearchSettings(**search), nodes)
    assert (found.on_nodes, found.busy_gpus(16)) == (slots, busy)


def test_a_trial_that_fits_no_node_is_refused():
    with pytest.raises(HpcLdmError, match="no node has so many"):
        Slots.of(SearchSettings(workers=3), [{"CPU": 2}, {"CPU": 2}])


def test_a_sweep_of_no_steps_is_refused():
    with pytest.raises(HpcLdmError, match="Give a trial some steps"):
        load_sweep(str(ROOT / "tuning/burgers.toml"), ["train.steps=0"])
