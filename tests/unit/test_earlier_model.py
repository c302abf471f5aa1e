"""`train --from`. tests/unit/test_estimates.py has it with no steps."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from support import (
    RELEASED,
    assert_same_weights,
    changed,
    contents,
    decaying_waves,
    heat,
    modal,
    stopped_copy,
    tiny,
    written,
)

import hpc_ldm
from hpc_ldm.config.schema import TrainSettings
from hpc_ldm.evaluation.indicators import relative_error
from hpc_ldm.model.storage.model_file import read_model
from hpc_ldm.training.schedule import learning_rate

pytestmark = pytest.mark.filterwarnings("ignore:.*the model was trained on")


def steps(count, **train):
    return {"train": {"steps": count, **train}}


def error(model, one):
    return relative_error(one.u, model.predict(one.u[0], one.t, one.mu)).mean()


def heat_data(folder, high):
    return written(folder, {"train": list(map(heat, np.linspace(0.5, high, 6))), "val": [heat(0.77)]})


@pytest.fixture(scope="module")
def earlier(tmp_path_factory):
    folder = tmp_path_factory.mktemp("earlier")
    hpc_ldm.train(heat_data(folder / "data", 1.0), folder / "run", tiny(150), device="cpu")
    return folder / "run"


def test_a_wider_range_leaves_the_weights_their_meaning(earlier, here):
    new = hpc_ldm.train(heat_data("data", 2.0), "new", steps(1, learning_rate=1e-12), start_from=earlier)
    assert new.info.parameters == {"mu": (0.5, 2.0)}
    query = (heat(1.5).u[0], heat(1.5).t, [1.5])
    np.testing.assert_allclose(*(one.predict(*query, tolerance=0) for one in (new, hpc_ldm.load(earlier))), atol=1e-5)


def test_it_learns_new_runs_sooner_than_a_fresh_model_and_resumes(earlier, here):
    data = heat_data("data", 2.0)
    before = contents(earlier)
    new = hpc_ldm.train(data, "new", steps(50), start_from=earlier)
    fresh = hpc_ldm.train(data, "fresh", tiny(50))
    assert error(new, heat(1.8)) < min(error(one, heat(1.8)) for one in (fresh, hpc_ldm.load(earlier)))
    assert contents(earlier) == before and read_model("new").record.earlier_steps == 150
    for name, start in (("with", earlier), ("without", None)):
        hpc_ldm.train(data, stopped_copy(here / "new", here / name), steps(50), start_from=start)
        assert_same_weights(here / "new", here / name)
    with pytest.raises(hpc_ldm.HpcLdmError, match="did not start from"):
        hpc_ldm.train(data, "fresh", steps(50), start_from=earlier)


def test_the_rate_goes_on_as_one_long_runs_would():
    short, long = (TrainSettings(steps=count, learning_rate=1.0, warmup=0) for count in (100, 400))
    assert [learning_rate(short, step, 300) for step in (0, 60)] == [learning_rate(long, step) for step in (300, 360)]
    assert learning_rate(short, 0, 10**6) == pytest.approx(0.1)


def test_a_modal_model_is_fitted_to_the_new_runs(here):
    hpc_ldm.train(heat_data("few", 1.0), "old", modal())
    other = [replace(one, u=one.u + np.linspace(0, 1, 32)[:, None]) for one in map(heat, (0.6, 1.2, 1.9))]
    data = written("data", {"train": [other[0], other[2]], "val": other[1:2]})
    new = hpc_ldm.train(data, "new", steps(1), start_from="old")
    assert new.info.kind == "modal" and error(new, other[1]) < 0.1 * error(hpc_ldm.load("old"), other[1])


@pytest.mark.parametrize("config", [tiny(), modal()])
@pytest.mark.parametrize("is_stated", [False, True])
def test_a_constraint_that_the_new_data_refutes_is_dropped(here, config, is_stated):
    def runs(fall):
        wave = np.cos(np.linspace(0, np.pi, 32))[:, None]
        each = map(heat, np.linspace(0.5, 2, 5))
        return [replace(one, u=1 + (np.exp(-one.mu * one.t) * wave - fall * one.t).T[..., None]) for one in each]

    config = changed(config, model={"nonnegative": True}) if is_stated else config
    old = hpc_ldm.train(written("kept", runs(0)), "old", config).info.settings["model"]
    new = hpc_ldm.train(written("falling", runs(3)), "new", steps(2), start_from="old").info.settings["model"]
    assert (old["nonnegative"], old["conserved"], new["nonnegative"], new["conserved"]) == (
        True,
        True,
        is_stated,
        False,
    )


def test_a_modal_models_search_is_repeated_on_new_data(here):
    """Its settings suited the old runs, which had fewer modes. The stated ones stay."""
    stated = {"model": {"kind": "modal", "degree": 1, "neurons": 0}} | steps(1)
    old = hpc_ldm.train(heat_data("few", 1.0), "old", stated)
    hpc_ldm.train("few", "same", steps(1), start_from=old)
    x = np.linspace(0, np.pi, 32)

    def richer(mu):
        one = heat(mu)
        waves = sum(np.exp(-mu * k * one.t)[:, None] * np.cos(k * x) for k in range(2, 8))
        return replace(one, u=one.u + waves[..., None])

    data = written("data", {"train": list(map(richer, np.linspace(0.5, 2, 8))), "val": [richer(0.77)]})
    new = hpc_ldm.train(data, "new", steps(1), start_from="same")
    kept, searched = read_model("new").record.pilots
    assert kept.settings["model.modes"] == old.info.settings["model"]["modes"] < new.info.settings["model"]["modes"]
    assert "model.degree" not in searched.settings and error(new, richer(1.3)) < 0.01 * kept.trained


@pytest.mark.parametrize("name", ["line", "plane", "mesh"])
def test_it_goes_on_from_format_1(cli, here, name):
    shutil.copytree(RELEASED / "v1" / name, "old")
    assert cli("train", "--from", "old", "--data", "old/data", "--out", "new", "--set", "train.steps=12")[0] == 0
    old, new = (read_model(folder) for folder in ("old", "new"))
    assert new.record.format_version == 2 and new.record.spec.settings == old.record.spec.settings
    assert new.record.history[-1].loss < old.record.history[-1].loss and new.calibration.record.scale


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--set", "model.channels=16"], "--from keeps all of [model]"),
        (["--data", "other"], "(16,"),
        (["--out", "old"], "Choose another --out"),
        (["--from", "nothing"], "no model at"),
    ],
)
def test_what_does_not_suit_the_model_is_refused(cli, earlier, here, flags, message):
    shutil.copytree(earlier, "old")
    written("other", decaying_waves(4, (16,)))
    before = contents(here)
    given = {"--from": "old", "--data": earlier.parent / "data", "--out": "new"} | dict([flags])
    code, _, log = cli("train", *(word for pair in given.items() for word in pair))
    assert code == 2 and message in log and contents(here) == before


def test_no_steps_need_a_model(cli, earlier, here):
    code, _, log = cli("train", "--data", earlier.parent / "data", "--out", "new", "--set", "train.steps=0")
    assert code == 2 and "only calibrates the model that --from names" in log
