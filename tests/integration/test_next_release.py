"""A copy of the package, run from inside its own clone as after a plain `pip install .`, and edited there."""

import json
import shutil

import numpy as np
import pytest
from support import (
    RELEASED,
    ROOT,
    SMALL_BURGERS,
    assert_same_weights,
    borrowing_python,
    changed,
    launch,
    stamps,
    stopped_copy,
    train_arguments,
)

import hpc_ldm
from benchmarks.jobs import torchrun
from hpc_ldm.config.loading import load_config
from hpc_ldm.model.storage.model_file import read_model
from hpc_ldm.training.checkpoints import newest_checkpoint

# These change a plain default of each section, three worked-out defaults and a preset.
NEW_DEFAULTS = [
    ("config/schema.py", "validation_share: float = Field(0.2", "validation_share: float = Field(0.5"),
    ("config/schema.py", "cell_averages: bool = True", "cell_averages: bool = False"),
    ("model/base.py", 'scheme: Scheme = "ralston2"', 'scheme: Scheme = "rk4"'),
    ("config/schema.py", "decoded: int = Field(4", "decoded: int = Field(3"),
    ("search/sweep.py", "seed: int = Field(0", "seed: int = Field(1"),
    ("model/conv/defaults.py", "len(spec.fields) + 1", "len(spec.fields) + 2"),
    ("training/defaults.py", "_USUAL_RATE = 5e-3", "_USUAL_RATE = 1e-3"),
    ("config/presets/burgers.toml", "stretch = 2.0", "stretch = 3.0"),
]


class Clone:
    """The copy, and a Python that has our libraries and kernels but not the editable install."""

    def __init__(self, folder):
        self.folder = folder
        shutil.copytree(ROOT / "hpc_ldm", folder / "hpc_ldm", ignore=shutil.ignore_patterns("__pycache__"))
        self.python = ["env", f"--chdir={folder}", borrowing_python(folder / "venv")]
        self.command = [*self.python, "-m", "hpc_ldm"]

    def edit(self, file, old, new):
        path = self.folder / "hpc_ldm" / file
        assert path.read_text().count(old) == 1
        path.write_text(path.read_text().replace(old, new))


@pytest.fixture(scope="module")
def next_release(tmp_path_factory):
    clone = Clone(tmp_path_factory.mktemp("release"))
    for change in NEW_DEFAULTS:
        clone.edit(*change)
    return clone


def log_of(*command):
    result = launch(*command)
    assert result.returncode == 0, result.stderr
    return result.stderr


def test_inside_a_clone_torchrun_has_the_fused_kernel_unless_that_is_of_other_code(burgers_data, tmp_path):
    clone = Clone(tmp_path / "clone")
    arguments = train_arguments(changed(SMALL_BURGERS, train={"steps": 2}), burgers_data, tmp_path / "run")
    assert "cpu back end" in log_of(*clone.python, *torchrun(2)[1:], "-m", "hpc_ldm", *arguments)
    clone.edit("kernels/cpp/rollout.hpp", "#pragma once", "#pragma once\n")
    log = log_of(*clone.command, "predict", tmp_path / "run", "--mu", 0.2, "--times", 1, "--out", tmp_path / "u.npz")
    assert "slower PyTorch reference" in log and "built from other code" in log


@pytest.mark.parametrize(
    ("config", "kept"),
    [
        ({}, "train.decoded = 4"),
        ({"model": {"kind": "conv"}}, "train.decoded = 4"),
        (SMALL_BURGERS, "train.stretch = 2.0"),
    ],
    ids=["defaults", "conv", "preset"],
)
def test_a_stopped_run_resumes_to_the_same_weights(next_release, burgers_data, tmp_path, config, kept):
    config = changed(config, train={"steps": 12, "validations": 3})
    hpc_ldm.train(burgers_data, tmp_path / "undisturbed", config, device="cpu")
    run = stopped_copy(tmp_path / "undisturbed", tmp_path / "run")
    log = log_of(*next_release.command, *train_arguments(config, burgers_data, run))
    assert "Resuming from step 8" in log and kept in log and "model.cell_averages = true" in log
    assert_same_weights(run, tmp_path / "undisturbed")


def test_a_format_1_run_resumes_without_its_config(next_release, tmp_path):
    run = shutil.copytree(RELEASED / "v1/mesh", tmp_path / "run")
    (run / "model.safetensors").unlink()
    log_of(*next_release.command, "train", "--data", run / "data", "--out", run, "--device", "cpu")
    kept = np.load(run / "expected.npz")
    found = hpc_ldm.load(run).predict(kept["u"][0], kept["t"], kept["mu"])
    np.testing.assert_allclose(found, kept["prediction"], atol=1e-3, rtol=0)


def test_a_half_generated_dataset_keeps_its_splits(next_release, unfinished):
    arguments = ["generate", unfinished / "generate.toml", "--solver", "scipy", "--out", unfinished / "data"]
    assert "sampling.validation_share = 0.2" in log_of(*next_release.command, *arguments)
    expected = np.load(unfinished / "expected.npz")
    for name, split in hpc_ldm.open_dataset(unfinished / "data").items():
        np.testing.assert_array_equal([one.mu for one in split], expected[f"{name}_mu"])


def test_a_half_finished_sweep_ends_as_it_would_have(next_release, sandbox, unfinished):
    sweep = unfinished / "sweep"
    (sweep / "trials/0003.json").unlink(missing_ok=True)  # The sweep must then draw that point, with its own seed.
    before = stamps(sweep, "000[01].json")
    stopped_at = newest_checkpoint(sweep / "trials/0002").record.history
    arguments = ["tune", unfinished / "tune.toml", "--data", RELEASED / "v1/line/data", "--out", sweep]
    log_of(*sandbox.command(*next_release.command, *arguments))
    assert stamps(sweep, "000[01].json") == before
    assert read_model(sweep / "trials/0002").record.history[: len(stopped_at)] == stopped_at
    trials = [json.loads(path.read_text()) for path in sorted(sweep.glob("trials/*.json"))]
    expected = json.loads((unfinished / "expected.json").read_text())
    assert [(one["point"], one["status"]) for one in trials] == [(one["point"], one["status"]) for one in expected]
    np.testing.assert_allclose(trials[2]["history"], expected[2]["history"], rtol=0.05)
    best = load_config(sweep / "best.toml")
    begun_with = json.loads((RELEASED / unfinished.name / "sweep/sweep.json").read_text())["config"]["model"]["scheme"]
    assert (best.model.scheme, best.train.decoded) == (begun_with, 4)
    begun, new = (read_model(sweep / "trials" / name).record.spec.settings.scheme for name in ("0002", "0003"))
    assert (begun, new) == ("ralston2", begun_with or "rk4"), "only a new trial works out what the sweep left open"
