"""Work that has begun keeps its settings. tests/integration/test_next_release.py changes the real defaults."""

import json
import shutil

import pytest
import tomli_w
from support import RELEASED, SMALL_BURGERS, assert_same_weights, changed, config_file, stamps, stopped_copy

import hpc_ldm
from hpc_ldm import HpcLdmError
from hpc_ldm.config.loading import PRESETS, load_config
from hpc_ldm.config.resuming import SettingsComparison, flat_settings
from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.model.storage.model_file import read_model
from hpc_ldm.search.sweep import load_sweep
from hpc_ldm.search.trial_store import TrialStore

DATA = RELEASED / "v1/line/data"
TINY = {"model": {"widths": [4], "channels": 4}, "train": {"steps": 8, "validations": 2, "batch_size": 2, "seed": 3}}


@pytest.fixture
def write_preset(tmp_path, monkeypatch):
    def write(name, **train):
        (tmp_path / f"{name}.toml").write_text(tomli_w.dumps({"train": train}))
        monkeypatch.setitem(PRESETS, name, tmp_path / f"{name}.toml")

    return write


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    run = tmp_path_factory.mktemp("finished")
    hpc_ldm.train(DATA, run, TINY, device="cpu")
    return run


@pytest.mark.parametrize(
    ("then", "now", "conflicts"),
    [
        (["mine"], ["mine"], []),
        (["mine", "train.seed=1"], ["mine", "train.seed=1"], []),
        (["mine"], ["mine", "train.steps=10"], []),
        (["mine"], ["mine", "train.steps=20"], ["train.steps was 10 and is 20"]),
        (["mine", "train.steps=3"], ["mine"], ["train.steps was 3 and is 20"]),
        (["mine"], ["other"], ["train.steps was 10 and is 30"]),
        (["mine"], [None], []),
        ([None, "train.seed=1"], [None], []),
        ([None, "train.seed=1"], [None, "train.seed=0"], ["train.seed was 1 and is 0"]),
    ],
)
def test_what_conflicts_after_a_preset_has_changed(write_preset, then, now, conflicts):
    write_preset("mine", steps=10)
    stored = load_config(then[0], then[1:])
    write_preset("mine", steps=20, stride=2)
    write_preset("other", steps=30)
    command = load_config(now[0], now[1:])
    assert SettingsComparison(flat_settings(stored), stored.origin, command, command.origin).conflicts() == conflicts


@pytest.mark.parametrize("config", [None, {"train": {"seed": 3, "window": None, "minutes": 5.0, "steps": 8}}])
def test_a_run_keeps_what_the_command_leaves_open_and_says_so(finished, tmp_path, caplog, config):
    run = stopped_copy(finished, tmp_path / "run")
    hpc_ldm.train(DATA, run, config, device="cpu")
    assert_same_weights(run, finished)
    assert (run / "config.toml").read_text() == (finished / "config.toml").read_text()
    assert "keeps the settings that it began with: model.widths = [4], model.channels = 4" in caplog.text


def test_the_same_command_resumes_without_a_warning(finished, tmp_path, caplog):
    hpc_ldm.train(DATA, stopped_copy(finished, tmp_path / "run"), TINY, device="cpu")
    assert "keeps the settings" not in caplog.text


@pytest.mark.parametrize("change", [{"seed": 0}, {"learning_rate": 1e-3}, {"window": 3}, {"steps": None, "minutes": 1}])
def test_a_stated_difference_is_refused_even_at_its_default(finished, tmp_path, change):
    run = stopped_copy(finished, tmp_path / "run")
    before = stamps(run)
    with pytest.raises(HpcLdmError, match=rf"other settings: train\.{[*change][-1]} was"):
        hpc_ldm.train(DATA, run, changed(TINY, train=change), device="cpu")
    assert stamps(run) == before


def test_a_format_1_run_is_known_by_what_its_preset_was_then(write_preset, tmp_path):
    """The run began from `burgers`, with 16 steps in place of that preset's 26,000."""
    run = shutil.copytree(RELEASED / "v1/line", tmp_path / "run")
    (run / "model.safetensors").unlink()
    write_preset("burgers", steps=30000, stretch=3.0, decoded=2)
    write_preset("burgers-quick", steps=16, window=50)
    with pytest.raises(HpcLdmError, match=r"settings: train\.steps was 16 and is 30000\. "):
        hpc_ldm.train(DATA, run, "burgers", device="cpu")
    with pytest.raises(HpcLdmError, match=r"settings: train\.window was 32 and is 50\. "):
        hpc_ldm.train(DATA, run, "burgers-quick", device="cpu")
    hpc_ldm.train(DATA, run, {"base": "burgers", "train": {"steps": 16}}, device="cpu")
    assert read_model(run).record.train == read_model(RELEASED / "v1/line").record.train


def test_a_sweep_keeps_its_config_and_search_but_not_its_machine(tmp_path):
    def opened(*overrides):
        file = config_file(tmp_path, {"points": [{"train.steps": 5}]})
        return TrialStore(tmp_path / "out", load_sweep(str(file), overrides), DatasetStore(DATA)).sweep

    (tmp_path / "out").mkdir()
    opened("train.seed=4", "search.trials=3", "search.grace=0.5", "search.cpus=8")
    opened("search.trials=9")
    sweep = opened()
    assert (sweep.search.trials, sweep.search.grace, sweep.search.cpus) == (9, 0.5, 1)
    assert sweep.config_at(sweep.points[0]).train.seed == 4
    with pytest.raises(HpcLdmError, match=r"train\.seed was 4 and is 0"):
        opened("train.seed=0")


def test_a_dataset_keeps_what_the_command_leaves_open(tmp_path, caplog):
    config = changed(SMALL_BURGERS, problem={"steps": 4, "final_time": 0.2})
    hpc_ldm.generate(changed(config, sampling={"seed": 5}), tmp_path)
    before = json.loads((tmp_path / "manifest.json").read_text())
    (tmp_path / "shard-00004.h5").unlink()
    hpc_ldm.generate(config, tmp_path)
    after = json.loads((tmp_path / "manifest.json").read_text())
    assert (after["shards"], after["provenance"]["request"]) == (before["shards"], before["provenance"]["request"])
    assert "keeps the settings that it began with: sampling.seed = 5" in caplog.text
