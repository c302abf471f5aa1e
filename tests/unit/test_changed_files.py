"""Files that have changed or cannot be read."""

import ctypes
import json
import os
import shutil
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
import pytest
from support import RELEASED, assert_same_weights, stopped_copy, tiny

import hpc_ldm
from hpc_ldm import HpcLdmError
from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.manifest import StoredFile
from hpc_ldm.data.training_set import TrainingSet
from hpc_ldm.training.checkpoints import checkpoint_paths, newest_checkpoint

pytestmark = pytest.mark.usefixtures("here")
SHARD = Path("run/data/shard-00000.h5")


@pytest.fixture
def run(pair_run, here):
    return stopped_copy(pair_run, Path("run"))


def change(key, value):
    with h5py.File(SHARD, "r+") as file:
        file[f"1/{key}"][-1] = value


def list_again():
    """Enters the shard in the manifest as it is now, as another writer of the format would."""
    manifest = json.loads(SHARD.with_name("manifest.json").read_text())
    manifest["shards"][0] |= dict(StoredFile.of(SHARD))
    SHARD.with_name("manifest.json").write_text(json.dumps(manifest))


@pytest.mark.parametrize(("key", "value"), [("u", 3.0), ("mu", 1.25), ("t", 2.0), ("mu", np.nan), ("u", np.nan)])
def test_a_shard_that_changed_in_place_is_refused_before_training(run, key, value):
    change(key, value)
    for out in (run, "new"):
        with pytest.raises(HpcLdmError, match=r"shard-00000\.h5 is damaged.*Restore the file"):
            hpc_ldm.train(run / "data", out, tiny(4))
    list_again()
    with pytest.raises(HpcLdmError, match="is nan" if np.isnan(value) else "of another dataset"):
        hpc_ldm.train(run / "data", run)


def test_a_shard_that_changes_while_it_is_streamed_is_refused(run):
    training_set = TrainingSet(DatasetStore(run / "data"), 1, budget=0)
    os.utime(SHARD, (0, 0))
    assert training_set.u[np.arange(3)].any()
    change("u", 3.0)
    with pytest.raises(HpcLdmError, match="is damaged"):
        training_set.u[np.arange(3)]


def test_equal_values_in_other_bytes_are_the_same_dataset(run, pair_run):
    with h5py.File(pair_run / "data" / SHARD.name) as old, h5py.File(SHARD, "w", libver="latest") as new:
        for name in old:
            old.copy(name, new)
    list_again()
    assert DatasetStore(run / "data").manifest.fingerprint() != DatasetStore(pair_run / "data").manifest.fingerprint()
    hpc_ldm.train(run / "data", run, device="cpu")
    assert_same_weights(run, pair_run)


def test_a_manifest_may_be_edited_as_its_refusal_says(run):
    path = run / "data/manifest.json"
    path.write_text(path.read_text().replace('"salt"', '"acid"'))
    with pytest.raises(HpcLdmError, match='delete its "checksum" line'):
        hpc_ldm.open_dataset(run / "data")
    path.write_text("".join(line for line in path.read_text().splitlines(True) if '"checksum"' not in line))
    assert DatasetStore(run / "data").manifest.fields == ("heat", "acid")


@pytest.mark.parametrize("is_format_1", [False, True])
def test_a_flipped_bit_in_a_tensors_name_gives_way_to_the_checkpoint_before(pair_run, is_format_1):
    run = shutil.copytree(RELEASED / "v1-unfinished/sweep/trials/0001" if is_format_1 else pair_run, Path("run"))
    newest, before = checkpoint_paths(run)
    for path in (newest, run / "model.safetensors"):
        path.write_bytes(path.read_bytes().replace(b"decoder.tail_bias", b"decoder.tail_biar", 1))
    assert f"{newest_checkpoint(run).header.step:09d}" in before.name
    with pytest.raises(HpcLdmError, match=r"model\.safetensors is damaged"):
        hpc_ldm.load(run)


@contextmanager
def unreadable(path):
    """Takes a file's permissions away, and from this thread root's right to ignore them."""
    libc = ctypes.CDLL(None)
    header = (ctypes.c_uint32 * 2)(0x20080522, 0)
    capabilities = (ctypes.c_uint32 * 6)()
    assert libc.capget(header, capabilities) == 0
    mode = path.stat().st_mode
    path.chmod(0)
    assert libc.capset(header, (ctypes.c_uint32 * 6)(0, *capabilities[1:])) == 0
    try:
        yield
    finally:
        libc.capset(header, capabilities)
        path.chmod(mode)


@pytest.mark.parametrize("name", ["checkpoints/*", "checkpoints", "data/*.h5", "data/manifest.json", "config.toml"])
def test_a_file_without_read_permission_is_not_called_damaged(cli, run, name):
    path = next(run.glob(name))
    with unreadable(path):
        code, _, log = cli("train", run / "config.toml", "--data", run / "data", "--out", run)
    assert (code, str(path) in log, "Permission denied" in log) == (2, True, True), log
    assert "damaged" not in log and "Remove" not in log


@pytest.mark.parametrize("name", ["u.h5", "u.npy"])
def test_nor_is_a_users_file(refused, name):
    Path(name).write_bytes(b"sound")
    with unreadable(Path(name)):
        assert refused(name).endswith(f"Cannot read {name}: Permission denied. Put that right and run it again.\n")
