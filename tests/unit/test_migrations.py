"""The table of migrations. tests/unit/test_released_files.py shows that the old files still give their results."""

import json
import shutil
from typing import get_args

import pytest
from support import RELEASED

import hpc_ldm
from hpc_ldm import migrations
from hpc_ldm.config.loading import load_config
from hpc_ldm.config.schema import Section
from hpc_ldm.data.manifest import Manifest, read_manifest
from hpc_ldm.errors import DamagedFileError
from hpc_ldm.fom.plan import DatasetRequest
from hpc_ldm.migrations import FORMAT_VERSION, MIGRATIONS, Format
from hpc_ldm.model.storage.model_file import read_model
from hpc_ldm.search.trial_store import SweepHeader, Trial
from hpc_ldm.training.checkpoints import newest_checkpoint

FINGERPRINTS = {
    "line": "6bd944c506f5cfae8babe9f3265950c878d75431103bc1b26a5085783dcb0290",
    "plane": "e48ccddd1510782da9e91ff2e8484c65e44f174e33b992f25ad88224310601b4",
    "mesh": "658334df9323049ec45c7eb727f6d12e20a766dc3d1687d0cf959c0eb4f8bae5",
}
JSON_FILES = {
    Manifest: RELEASED / "v1/mesh/data/manifest.json",
    DatasetRequest: RELEASED / "v1-unfinished/data/plan.json",
    SweepHeader: RELEASED / "v1-unfinished/sweep/sweep.json",
    Trial: RELEASED / "v1-unfinished/sweep/trials/0001.json",
}


def test_every_format_has_a_step_from_every_older_version():
    assert {kind: list(steps) for kind, steps in MIGRATIONS.items()} == {
        kind: list(range(1, FORMAT_VERSION)) for kind in get_args(Format)
    }


@pytest.mark.parametrize("name", FINGERPRINTS)
def test_a_format_1_dataset_keeps_its_fingerprint_even_when_it_is_written_again(tmp_path, name):
    old = read_manifest(RELEASED / "v1" / name / "data")
    old.write(tmp_path)
    new = read_manifest(tmp_path)
    assert (old.format_version, new.format_version) == (1, FORMAT_VERSION)
    assert old.fingerprint() == new.fingerprint() == FINGERPRINTS[name]


def sections_in(record):
    for _, value in record:
        if isinstance(value, Section) and not any(isinstance(inner, Section) for _, inner in value):
            yield value
        elif hasattr(value, "model_fields_set"):
            yield from sections_in(value)


def test_a_migration_pins_every_setting_that_its_version_lacked():
    """Otherwise an old file would follow the new setting's default, which may change."""
    records = [kind.parse(JSON_FILES[kind].read_text(), JSON_FILES[kind]) for kind in (DatasetRequest, SweepHeader)]
    records += [read_model(RELEASED / "v1/mesh").record, newest_checkpoint(RELEASED / "v1/mesh").header]
    sections = [section for record in records for section in sections_in(record)]
    assert len(sections) == 9
    assert [set(type(section).model_fields) - section.model_fields_set for section in sections] == [set()] * 9


def test_a_rate_that_format_1_left_open_is_the_one_that_it_used():
    content = json.loads(read_model(RELEASED / "v1/mesh").record.model_dump_json())
    assert content["train"]["learning_rate"] == 5e-3
    content["description"] = content.pop("spec")
    content["train"] |= {"learning_rate": None, "steps": 8000}
    migrations.migrate("model", 1, content, {}, "a model")
    assert content["train"]["learning_rate"] == 2.5e-3


@pytest.mark.parametrize("kind", JSON_FILES)
def test_a_record_is_migrated_once_and_a_newer_one_is_refused(kind):
    path = JSON_FILES[kind]
    old = kind.parse(path.read_text(), path)
    assert kind.parse(old.model_dump_json(), path) == old.model_copy(update={"format_version": FORMAT_VERSION})
    content = json.loads(path.read_text())
    with pytest.raises(hpc_ldm.HpcLdmError, match=f"format version {FORMAT_VERSION + 1}.*Upgrade"):
        kind.parse(json.dumps(content | {"format_version": FORMAT_VERSION + 1}), path)
    for damaged in ([content], {"format_version": 1}, *(content | {"format_version": bad} for bad in (0, "1", None))):
        with pytest.raises(DamagedFileError, match=path.name):
            kind.parse(json.dumps(damaged), path)


def test_a_format_1_run_goes_on_in_todays_format_and_resumes_again(tmp_path):
    run = shutil.copytree(RELEASED / "v1/mesh", tmp_path / "run")
    (run / "model.safetensors").unlink()
    hpc_ldm.train(run / "data", run, device="cpu")
    assert read_model(run).record.format_version == newest_checkpoint(run).header.format_version == FORMAT_VERSION
    assert [bool(entry.terms) for entry in read_model(run).record.history] == [False, False, False, True]
    (run / "model.safetensors").unlink()
    hpc_ldm.train(run / "data", run, run / "config.toml", device="cpu")
    assert read_model(run).record.history == newest_checkpoint(run).record.history


def test_each_settings_file_is_migrated_from_its_own_version(tmp_path, monkeypatch):
    def doubled(content, _):
        content["train"] = {key: 2 * value for key, value in content["train"].items()}

    monkeypatch.setitem(MIGRATIONS["settings"], 1, doubled)
    (tmp_path / "old.toml").write_text('base = "burgers-quick"\n[train]\nseed = 3')
    (tmp_path / "new.toml").write_text('format_version = 2\nbase = "old.toml"\n[train]\nstride = 5')
    train = load_config(load_config(tmp_path / "new.toml"), ["train.patience=7"]).train
    assert (train.seed, train.stride, train.patience, train.steps) == (
        6,
        5,
        7,
        load_config("burgers-quick").train.steps,
    )
