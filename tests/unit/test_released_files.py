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
from hpc_ldm.migrations import FORMAT_VERSION
from hpc_ldm.model.storage.model_file import read_model

RUNS = sorted(str(path.parent.relative_to(RELEASED)) for path in RELEASED.glob("v*/*/expected.npz"))


@pytest.fixture(params=RUNS)
def run(request, tmp_path):
    return shutil.copytree(RELEASED / request.param, tmp_path / "run")


def query_of(kept):
    return {"u0": kept["u"][0], "t": kept["t"], "mu": kept["mu"], "inputs": kept.get("inputs")}


def assert_predicts_as_it_did(model, run, tolerance):
    """Relative to each field's variation, so that an offset hides nothing."""
    kept = np.load(run / "expected.npz")
    found = model.predict(**query_of(kept), tolerance=0)
    expected = kept["prediction"]
    spread = expected.reshape(-1, expected.shape[-1]).std(0)
    np.testing.assert_allclose((found - expected) / spread, 0, atol=tolerance)


def test_a_dataset_opens(cli, run):
    kept = np.load(run / "expected.npz")
    one = hpc_ldm.open_dataset(run / "data")["train"][-1]
    for name in {"t", "mu", "u", "inputs"} & set(kept):
        np.testing.assert_array_equal(getattr(one, name), kept[name], strict=True)
    assert "checksums match" in cli("info", run / "data", "--verify")[1]


@pytest.mark.parametrize("backend", ["cpu", "reference"])
def test_a_model_file_predicts(run, backend):
    model = hpc_ldm.load(run / "model.safetensors", backend=backend)
    assert model.info.tolerance == np.load(run / "expected.npz").get("tolerance", 0)
    assert_predicts_as_it_did(model, run, 1e-4)


@pytest.mark.parametrize("name", [name for name in RUNS if not name.startswith("v1/")])
def test_a_model_file_estimates_its_error_as_it_did(name):
    kept = np.load(RELEASED / name / "expected.npz")
    found = hpc_ldm.load(RELEASED / name).estimate_error(**query_of(kept))
    np.testing.assert_allclose(found, kept["estimate"], rtol=1e-3)


def test_every_format_version_has_its_files():
    versions = [f"v{version}" for version in range(1, FORMAT_VERSION + 1)]
    assert sorted({name.partition("/")[0] for name in RUNS}) == versions
    assert all((RELEASED / f"{version}-unfinished").is_dir() for version in versions)


def test_a_config_keeps_every_setting(run):
    written = tomllib.loads((run / "config.toml").read_text())
    config = load_config(run / "config.toml")
    for section in ("model", "train"):
        assert getattr(config, section).model_dump(mode="json", include=set(written[section])) == written[section]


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


def test_a_run_that_stopped_among_its_pilots_keeps_them(cli, tmp_path):
    folder = RELEASED / "v2-unfinished"
    run = shutil.copytree(folder / "run", tmp_path / "run")
    (ended,) = json.loads((run / "checkpoints/pilots.json").read_text())["pilots"]
    code, _, log = cli("train", folder / "train.toml", "--data", RELEASED / "v1/line/data", "--out", run)
    assert (code, "Resuming after 1 pilot run" in log) == (0, True), log
    assert ended.items() <= read_model(run).record.pilots[0].model_dump().items()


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
