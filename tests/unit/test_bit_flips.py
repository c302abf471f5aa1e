"""A flipped bit in any of our own files gives the right result, or a refusal that names the file."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import RELEASED, SMALL_BURGERS, changed, decaying_waves

import hpc_ldm
from hpc_ldm.claims import CLAIM_PATTERN, Owner, claim
from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.manifest import Shard, read_manifest
from hpc_ldm.evaluation.report_folder import current_metrics, require_no_foreign_report, write_report
from hpc_ldm.fom.plan import DatasetRequest
from hpc_ldm.fom.staging import write_receipt
from hpc_ldm.model.storage.model_file import read_model
from hpc_ldm.search.sweep import load_sweep
from hpc_ldm.search.trial_store import SweepHeader, Trial, TrialStore
from hpc_ldm.training.checkpoints import checkpoint_paths, newest_checkpoint

pytestmark = pytest.mark.usefixtures("here")


@pytest.fixture(params=[60, pytest.param(3000, marks=pytest.mark.acceptance)])
def assert_survives(request):
    def check(path, result):
        """Half of the flips fall in the first part of the file, where its structure is."""
        whole = path.read_bytes()
        expected = result()
        random = np.random.default_rng(list(path.name.encode()))
        head = int.from_bytes(whole[:8], "little") + 8 if path.suffix == ".safetensors" else min(len(whole), 4096)
        for limit in (head, len(whole)) * (request.param // 2):
            content = bytearray(whole)
            for bit in random.integers(8 * limit, size=random.choice([1, 1, 1, 3])):
                content[bit // 8] ^= 1 << bit % 8
            path.write_bytes(content)
            try:
                np.testing.assert_equal(result(), expected)
            except hpc_ldm.HpcLdmError as error:
                if path.name not in str(error) and f"{path.parent.name} is damaged" not in str(error):
                    raise
        path.write_bytes(whole)

    return check


def dataset_content(folder):
    store = DatasetStore(folder)
    splits = {name: [vars(one) for one in split] for name, split in hpc_ldm.open_dataset(folder).items()}
    return store.manifest.model_dump(), vars(store.geometry()), splits


def as_arrays(tensors):
    return {name: tensor.numpy() for name, tensor in tensors.items()}


@pytest.mark.parametrize("name", ["manifest.json", "shard-00000.h5", "coords.h5"])
def test_a_dataset(assert_survives, name):
    hpc_ldm.write_dataset("data", decaying_waves(3, (8,), times=4), coords=np.arange(16.0).reshape(8, 2) ** 2)
    assert_survives(Path("data", name), lambda: dataset_content("data"))


@pytest.mark.parametrize("name", ["shard-00000.h5", "coords.h5"])
def test_a_dataset_of_format_1(assert_survives, name):
    shutil.copytree(RELEASED / "v1/mesh/data", "data")
    assert_survives(Path("data", name), lambda: dataset_content("data"))


@pytest.fixture(params=["today", "format 1"])
def run(request, pair_run, here):
    return shutil.copytree(pair_run if request.param == "today" else RELEASED / "v1/mesh", Path("run"))


def test_a_model_file(assert_survives, run):
    def content():
        model = read_model(run)
        return model.record.model_dump(), as_arrays(model.weights), np.asarray(model.initial_state), vars(model.mesh)

    assert_survives(run / "model.safetensors", content)


def test_a_checkpoint(assert_survives, run):
    newest, *older = checkpoint_paths(run)
    for path in older:
        path.unlink()
    assert_survives(newest, lambda: ((found := newest_checkpoint(run)).header.model_dump(), as_arrays(found.flat())))


def test_a_plan_and_a_receipt(assert_survives):
    hpc_ldm.generate(changed(SMALL_BURGERS, problem={"steps": 4, "final_time": 0.2}, sampling={"points": [3]}), "data")
    manifest = read_manifest(Path("data"))
    DatasetRequest.of(manifest, Path("data")).write_file(plan := Path("data/plan.json"))
    write_receipt(Path("data"), manifest.shards[0])
    receipt = Path("data/shard-00000.h5.receipt")
    assert_survives(plan, lambda: DatasetRequest.read_file(plan).model_dump())
    assert_survives(receipt, lambda: Shard.read_file(receipt).model_dump())


@pytest.mark.parametrize("name", ["sweep.json", "trials/0000.json"])
def test_a_sweep(assert_survives, pair_run, name):
    Path("sweep.toml").write_text('[space]\n"train.learning_rate" = { low = 1e-3, high = 1e-2 }')
    Path("out").mkdir()
    arguments = (Path("out"), load_sweep("sweep.toml"), DatasetStore(pair_run / "data"))
    TrialStore(*arguments).write(Trial(number=0, point={"train.learning_rate": 3e-3}, history=((0.5, 0.25),)))
    header = Path("out/sweep.json")
    assert_survives(Path("out", name), lambda: (TrialStore(*arguments).trials, SweepHeader.read_file(header)))


def test_a_claim_of_a_dead_process(assert_survives):
    path = Path(CLAIM_PATTERN.replace("*", "0123456789ab"))
    path.write_text(Owner.this_process().model_copy(update={"started": "0"}).model_dump_json(indent=1))

    def claimed():
        content = path.read_bytes()
        os.utime(path, (0, 0))
        with claim(Path()) as check:
            check()
        path.write_bytes(content)

    assert_survives(path, claimed)


def test_a_reports_metrics_are_right_or_made_again(assert_survives):
    metrics = {"long_term": {"test": {"all": 0.125}}, "zero_stability": {}}
    Path("model").touch()
    write_report(Path(), metrics, lambda checksum: f"{checksum}<title>hpc-ldm: ")

    def printed():
        require_no_foreign_report(Path())
        return current_metrics(Path("model"), Path()) or metrics

    assert_survives(Path("metrics.json"), printed)
