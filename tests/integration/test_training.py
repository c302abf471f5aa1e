import os
import shutil
import tomllib
from dataclasses import replace

import numpy as np
import pytest
import torch
from support import SMALL_BURGERS, assert_same_weights, changed, decaying_waves, heat, stamps

import hpc_ldm
from hpc_ldm import HpcLdmError
from hpc_ldm.config.loading import load_config
from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.model.storage.model_file import read_model
from hpc_ldm.training.checkpoints import checkpoint_paths, newest_checkpoint
from hpc_ldm.training.validation import Errors, Validator

BRIEF = changed(SMALL_BURGERS, train={"steps": 12})


def train(data, out, config, **options):
    hpc_ldm.train(data, out, config, device="cpu", **options)
    return read_model(out)


def test_both_back_ends_give_the_same_losses(burgers_data, tmp_path):
    config = changed(SMALL_BURGERS, train={"steps": 30, "validations": 30, "patience": 0, "optimizer": "adam"})
    fused, reference = (train(burgers_data, tmp_path / name, config, backend=name) for name in ("cpu", "reference"))
    losses = [[validation.loss for validation in model.record.history] for model in (fused, reference)]
    assert losses[0] == pytest.approx(losses[1], rel=1e-3)
    assert losses[0][-1] < 0.8 * losses[0][0]


def test_test_parameters_and_times_never_reach_training(burgers_data, tmp_path, monkeypatch):
    expected = train(burgers_data, tmp_path / "plain", BRIEF)
    read = DatasetStore.read

    def poisoned(store, number, snapshots):
        one = read(store, number, snapshots)
        splits = store.manifest.splits
        assert number in splits["train"] + splits["val"]
        assert one.t.max() <= store.manifest.validate_until
        gives_gradients = (one.t <= store.manifest.train_until) & (number in splits["train"])
        return replace(one, u=np.where(gives_gradients[:, None, None], one.u, 2 * one.u))

    monkeypatch.setattr(DatasetStore, "read", poisoned)
    found = train(burgers_data, tmp_path / "poisoned", BRIEF)
    from_validation = {"tolerance", "amplification"}
    assert found.record.spec.model_dump(exclude=from_validation) == expected.record.spec.model_dump(
        exclude=from_validation
    )
    assert found.record.history[-1].error != expected.record.history[-1].error
    weights = (newest_checkpoint(tmp_path / name).tensors["weights"] for name in ("plain", "poisoned"))
    torch.testing.assert_close(*weights, rtol=0, atol=0)


def test_a_damaged_checkpoint_gives_way_to_the_one_before(burgers_data, burgers_run, tmp_path, caplog):
    run = shutil.copytree(burgers_run, tmp_path / "run")
    (run / "model.safetensors").unlink()
    os.truncate(checkpoint_paths(run)[0], 100)
    train(burgers_data, run, SMALL_BURGERS)
    assert_same_weights(run, burgers_run)
    assert "Passing over a checkpoint" in caplog.text


def test_a_finished_run_is_left_as_it_is(burgers_data, burgers_run, tmp_path):
    before = stamps(burgers_run)
    train(burgers_data, burgers_run, SMALL_BURGERS)
    train(burgers_data, burgers_run, burgers_run / "config.toml")
    with pytest.raises(HpcLdmError, match=r"train\.steps was 300 and is 12"):
        train(burgers_data, burgers_run, BRIEF)
    hpc_ldm.write_dataset(tmp_path / "other", decaying_waves(3, (64,)))
    with pytest.raises(HpcLdmError, match="another dataset"):
        train(tmp_path / "other", burgers_run, SMALL_BURGERS)
    assert stamps(burgers_run) == before


def test_early_stopping_keeps_the_best(burgers_data, tmp_path, monkeypatch):
    errors = iter([0.5, 0.2, 0.3, 0.2])
    seen = []

    def scripted(validator, model, relative_error):
        seen.append({name: weight.clone() for name, weight in model.state_dict().items()})
        return Errors(*[next(errors)] * 3)

    monkeypatch.setattr(Validator, "errors", scripted)
    model = train(burgers_data, tmp_path, changed(SMALL_BURGERS, train={"steps": 20, "validations": 10, "patience": 2}))
    assert [validation.step for validation in model.record.history] == [2, 4, 6, 8]
    torch.testing.assert_close(dict(model.weights), seen[1], rtol=0, atol=0)


def test_a_budget_becomes_steps_once(tmp_path):
    hpc_ldm.write_dataset(tmp_path / "data", decaying_waves(4))
    config = {"train": {"minutes": 0.005, "validations": 2}}
    steps = train(tmp_path / "data", tmp_path / "run", config).record.train.steps
    assert tomllib.loads((tmp_path / "run/config.toml").read_text())["train"]["steps"] == steps
    (tmp_path / "run/model.safetensors").unlink()
    assert train(tmp_path / "data", tmp_path / "run", config).record.history[-1].step == steps


@pytest.mark.parametrize(
    ("space", "fields", "parameters", "count"), [((25,), 2, 0, 1), ((9, 14), 3, 2, 6), ((4, 5, 4), 1, 1, 6)]
)
def test_users_grids_are_learnt_with_the_default_model(tmp_path, space, fields, parameters, count):
    trajectories = list(decaying_waves(count, space, fields, parameters, times=6))
    hpc_ldm.write_dataset(tmp_path / "data", trajectories)
    config = {"model": {"channels": 8}, "train": {"steps": 150, "validations": 1, "batch_size": 4}}
    model = hpc_ldm.train(data=tmp_path / "data", out=tmp_path / "run", config=config)
    one = trajectories[0]
    error = (model.predict(one.u[0], one.t, one.mu) - one.u).reshape(-1, fields)
    assert (np.linalg.norm(error, axis=0) < 0.15 * np.linalg.norm(one.u.reshape(-1, fields), axis=0)).all()


def test_the_papers_recipe_learns(burgers_data, tmp_path):
    config = load_config("burgers-paper", ["model.widths=[16,16]", "train.steps=60", "train.validations=3"])
    history = train(burgers_data, tmp_path, config).record.history
    assert history[-1].loss < 0.5 * history[0].loss


def test_one_step_still_writes_a_model(burgers_data, tmp_path):
    assert len(train(burgers_data, tmp_path, changed(SMALL_BURGERS, train={"steps": 1})).record.history) == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"train": {"learning_rate": 1e30}}, "diverged at step .*NaN.*train.learning_rate"),
        ({"train": {"stride": 500}}, "train.stride = 500"),
        ({"model": {"widths": [8] * 7}}, "7 levels"),
        ({"model": {"parameter_scales": ["log", "log"]}}, r"2 entries.*\(nu\)"),
    ],
)
def test_what_cannot_train_says_why(burgers_data, tmp_path, change, message):
    with pytest.raises(HpcLdmError, match=message):
        train(burgers_data, tmp_path, changed(SMALL_BURGERS, **change))
    assert not (tmp_path / "model.safetensors").exists()


def test_one_late_snapshot_spoils_no_query(tmp_path, caplog):
    t = np.r_[np.linspace(0, 1, 51), 4]
    hpc_ldm.write_dataset(tmp_path / "data", [heat(mu, t) for mu in np.linspace(0.5, 2, 8)])
    model = hpc_ldm.train(
        tmp_path / "data", tmp_path, {"model": {"channels": 16}, "train": {"steps": 200}}, device="cpu"
    )
    one = heat(1.1, t)
    for last in (45, 51):
        error = model.predict(one.u[0], t[[0, last]], one.mu)[1] - one.u[last]
        assert np.linalg.norm(error) < 0.1 * np.linalg.norm(one.u[last])
    assert "No snapshot lies between t = 1 and 4, which is 150 usual steps" in caplog.text
