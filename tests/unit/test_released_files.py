"""Files as each released format version wrote them. They open, whole, for ever."""

import json
import shutil
import tomllib

import numpy as np
import pytest
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from support import RELEASED, stamps

import hpc_ldm
from hpc_ldm.config.loading import load_config
from hpc_ldm.model.storage.model_file import read_model


@pytest.fixture(params=["v1/line", "v1/plane", "v1/mesh"])
def run(request, tmp_path):
    return shutil.copytree(RELEASED / request.param, tmp_path / "run")


def assert_predicts_as_it_did(model, run, tolerance):
    """Relative to each field's variation, so that an offset hides nothing."""
    kept = np.load(run / "expected.npz")
    found = model.predict(kept["u"][0], kept["t"], kept["mu"])
    expected = kept["prediction"]
    spread = expected.reshape(-1, expected.shape[-1]).std(0)
    np.testing.assert_allclose((found - expected) / spread, 0, atol=tolerance)


def test_a_dataset_opens(cli, run):
    kept = np.load(run / "expected.npz")
    one = hpc_ldm.open_dataset(run / "data")["train"][-1]
    for name in ("t", "mu", "u"):
        np.testing.assert_array_equal(getattr(one, name), kept[name], strict=True)
    assert "checksums match" in cli("info", run / "data", "--verify")[1]


@pytest.mark.parametrize("backend", ["cpu", "reference"])
def test_a_model_file_predicts(run, backend):
    assert_predicts_as_it_did(hpc_ldm.load(run / "model.safetensors", backend=backend), run, 1e-4)


def test_a_config_keeps_every_setting(run):
    written = tomllib.loads((run / "config.toml").read_text())
    config = load_config(run / "config.toml")
    for section in ("model", "train"):
        assert getattr(config, section).model_dump(include=set(written[section])) == written[section]


def test_a_checkpoint_resumes(run):
    history = read_model(run).record.history
    (run / "model.safetensors").unlink()
    model = hpc_ldm.train(run / "data", run, run / "config.toml", device="cpu")
    *kept, last = read_model(run).record.history
    assert (*kept, last.step) == (*history[:-1], history[-1].step)
    assert last.error == pytest.approx(history[-1].error, rel=1e-3)
    assert_predicts_as_it_did(model, run, 1e-2)


@pytest.mark.parametrize("file", ["data/manifest.json", "config.toml", "model.safetensors", "checkpoints/*"])
def test_a_newer_version_is_refused_and_left_as_it_is(cli, tmp_path, file):
    run = shutil.copytree(RELEASED / "v1/line", tmp_path / "run")
    path = next(run.glob(file))
    newer = {"format_version": 99, "unheard_of": 1}
    if path.suffix == ".toml":
        path.write_text(path.read_text().replace("format_version = 1", "format_version = 99\nunheard_of = 1"))
    elif path.suffix == ".json":
        path.write_text(json.dumps(json.loads(path.read_text()) | newer))
    else:
        kind = "model" if path.stem == "model" else "checkpoint"
        with safe_open(path, "pt") as opened:
            metadata = opened.metadata()
        tensors = {name: tensor.clone() for name, tensor in load_file(path).items()}
        save_file(tensors, path, metadata | {kind: json.dumps(json.loads(metadata[kind]) | newer)})
        if kind == "checkpoint":
            (run / "model.safetensors").unlink()
    before = path.read_bytes()
    code, _, log = cli("train", run / "config.toml", "--data", run / "data", "--out", run)
    assert (code, f"{path} has format version 99" in log, "Upgrade hpc-ldm" in log) == (2, True, True), log
    assert path.read_bytes() == before


def test_a_half_generated_dataset_is_finished(cli, unfinished):
    data = unfinished / "data"
    before = stamps(data, "*.h5")
    code, _, log = cli("generate", unfinished / "generate.toml", "--solver", "scipy", "--out", data)
    assert (code, "(3 of 6 shards)" in log) == (0, True), log
    assert before.items() < stamps(data, "*.h5").items()
    expected = np.load(unfinished / "expected.npz")
    for name in ("train", "val", "interp", "extrap"):
        split = hpc_ldm.open_dataset(data)[name]
        np.testing.assert_array_equal([one.mu for one in split], expected[f"{name}_mu"])
        np.testing.assert_allclose([one.u[-1] for one in split], expected[f"{name}_u"], atol=1e-6)
