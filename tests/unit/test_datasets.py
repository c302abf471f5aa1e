import json
import os
import shutil
import weakref
from dataclasses import replace

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import decaying_waves

import hpc_ldm
from hpc_ldm import HpcLdmError
from hpc_ldm.data import writer
from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.splits import choose_validation, intervals


@pytest.fixture
def data(burgers_data, tmp_path):
    return shutil.copytree(burgers_data, tmp_path / "data")


@given(st.lists(st.integers(1, 5), min_size=1, max_size=3), st.integers(1, 3), st.integers(0, 3), st.integers(1, 4))
def test_what_is_written_comes_back(tmp_path_factory, space, fields, parameters, count):
    folder = tmp_path_factory.mktemp("written")
    written = [
        replace(one, t=1e9 + one.t[i:], u=one.u[i:])
        for i, one in enumerate(decaying_waves(count, space, fields, parameters))
    ]
    hpc_ldm.write_dataset(folder, {"train": written})
    for before, after in zip(written, hpc_ldm.open_dataset(folder)["train"], strict=True):
        np.testing.assert_equal((after.t, after.mu, after.u), (before.t, before.mu, before.u.astype(np.float32)))


def test_writing_streams_into_shards_with_a_seeded_split(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "_SHARD_BYTES", 8000)
    alive = weakref.WeakValueDictionary()

    def stream():
        for index, one in enumerate(decaying_waves(10)):
            assert len(alive) <= 2
            u = one.u.astype(np.float32)
            alive[index] = u
            yield replace(one, u=u)

    for name in ("a", "b"):
        hpc_ldm.write_dataset(tmp_path / name, stream(), coords=np.arange(64.0).reshape(32, 2))
    dataset = hpc_ldm.open_dataset(tmp_path / "a")
    assert {name: len(split) for name, split in dataset.items()} == {"train": 8, "val": 2}
    assert dataset.coords[3].tolist() == [6, 7]
    assert len(list((tmp_path / "a").glob("shard-*"))) == 4
    assert DatasetStore(tmp_path / "a").manifest.fingerprint() == DatasetStore(tmp_path / "b").manifest.fingerprint()


@given(st.integers(1, 30), st.integers(0, 3), st.integers(0, 99))
def test_validation_leaves_the_range_to_training(count, parameters, seed):
    mu = np.random.default_rng(seed).integers(0, 4, (count, parameters)).astype(float)
    kept = mu[~choose_validation(mu, 0.2, seed)]
    np.testing.assert_equal((kept.min(0), kept.max(0)), (mu.min(0), mu.max(0)))


def with_nan(u):
    u = u.copy()
    u[3, 7, 0] = np.nan
    return u


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (
            lambda one: replace(one, t=np.r_[one.t[:5], one.t[4:-1]]),
            r"t does not increase: t\[4\] = 0.2 is followed by t\[5\]",
        ),
        (lambda one: replace(one, u=one.u[..., 0]), r"u has shape \(21, 32\).*u\[\.\.\., None\]"),
        (lambda one: replace(one, u=one.u[1:]), r"u has shape \(20, 32, 1\)"),
        (lambda one: replace(one, u=one.u[:, 1:]), r"snapshots of shape \(31, 1\), and the first has \(32, 1\)"),
        (lambda one: replace(one, u=with_nan(one.u)), r"u\[3, 7, 0\] is nan"),
        (lambda one: replace(one, u=one.u * 1e300), "finite as float32"),
        (lambda one: replace(one, u=one.u * 1j), "complex128"),
        (lambda one: replace(one, mu=[1, 2]), "2 parameters, and the first has 1"),
        (lambda one: one.u, "is a ndarray"),
    ],
)
def test_a_bad_trajectory_is_named_and_leaves_nothing(tmp_path, spoil, message):
    first, second = decaying_waves(2)
    with pytest.raises(HpcLdmError, match=f"Trajectory 1.*{message}"):
        hpc_ldm.write_dataset(tmp_path / "data", [first, spoil(second)])
    assert list(tmp_path.iterdir()) == []


def test_a_dataset_is_never_overwritten(data):
    with pytest.raises(HpcLdmError, match="not an empty folder"):
        hpc_ldm.write_dataset(data, decaying_waves(1))


def test_plain_h5py_reads_it_by_the_documented_layout(burgers_data):
    manifest = json.loads((burgers_data / "manifest.json").read_text())
    number = manifest["splits"]["interp"][1]
    shard = next(shard for shard in manifest["shards"] if number in shard["trajectories"])
    with h5py.File(burgers_data / shard["file"]) as file:
        u = file[f"{number}/u"][()]
    assert (u.shape, u.dtype) == ((101, 64, 1), np.float32)
    np.testing.assert_equal(u, hpc_ldm.open_dataset(burgers_data)["interp"][1].u)


def test_the_intervals_hold_their_right_ends(burgers_data):
    store = DatasetStore(burgers_data)
    assert list(intervals(store.manifest, store.times(0)).values()) == [range(41), range(41, 51), range(51, 101)]


def test_a_missing_shard_is_named(data):
    (data / "shard-00002.h5").unlink()
    with pytest.raises(HpcLdmError, match=r"shard-00002\.h5 is missing.*generate"):
        hpc_ldm.open_dataset(data)


def test_a_truncated_shard_is_named(data):
    os.truncate(data / "shard-00002.h5", 1000)
    with pytest.raises(HpcLdmError, match=r"shard-00002\.h5 is truncated: 1000 bytes"):
        hpc_ldm.open_dataset(data)


def test_a_flipped_byte_is_caught_on_reading_and_by_verify(data):
    content = bytearray((data / "shard-00000.h5").read_bytes())
    content[content.index(hpc_ldm.open_dataset(data)["train"][0].u[5].tobytes())] ^= 1
    (data / "shard-00000.h5").write_bytes(content)
    with pytest.raises(HpcLdmError, match=r"shard-00000\.h5 is damaged: its checksum does not match"):
        hpc_ldm.open_dataset(data)["train"][0]
    with pytest.raises(HpcLdmError, match="checksum does not match"):
        DatasetStore(data, verify=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99}, "format version 99.*Upgrade"),
        ({"space": [32]}, r"shapes \(101, 64, 1\).*manifest says \(101, 32, 1\)"),
        ({"splits": {"train": [0], "val": [0]}}, "in two splits"),
        ({"shards": [{"file": "../x.h5", "size": 1, "sha256": "", "trajectories": [0]}]}, r"shards\.0\.file"),
    ],
)
def test_a_manifest_that_does_not_fit_is_refused(data, change, message):
    path = data / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(HpcLdmError, match=message):
        hpc_ldm.open_dataset(data)["train"][0]
