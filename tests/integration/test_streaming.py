import os
import shutil
import tracemalloc
from dataclasses import asdict
from io import FileIO

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import SMALL_BURGERS, assert_same_weights, changed, decaying_waves

import hpc_ldm
from hpc_ldm.config.schema import TrainSettings
from hpc_ldm.data import streaming
from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.shards import snapshot_offsets
from hpc_ldm.data.training_set import TrainingSet
from hpc_ldm.data.windows import draw_windows


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """Several chunks to a trajectory, and the last one short."""
    folder = tmp_path_factory.mktemp("streamed")
    hpc_ldm.write_dataset(folder, decaying_waves(12, (30, 40), fields=2, times=41))
    return DatasetStore(folder)


@given(stride=st.integers(1, 9), interpolation=st.sampled_from([0, 2, 6]), step=st.integers(0, 99))
def test_streamed_windows_are_those_from_memory(store, stride, interpolation, step):
    settings = TrainSettings(
        steps=100, window=40, batch_size=3, interpolation=interpolation, substeps=2, augmentation=0.3, stretch=1.1
    )
    held = TrainingSet(store, stride)
    streamed = TrainingSet(store, stride, budget=0)
    assert (held.streams, streamed.streams) == (False, True)
    np.testing.assert_equal(*(asdict(draw_windows(training_set, settings, step)) for training_set in (held, streamed)))


def test_a_streamed_part_holds_no_snapshots(store):
    tracemalloc.start()
    training_set = TrainingSet(store, 1, budget=0)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 0.05 * 4 * np.prod(training_set.u.shape)


def test_streaming_changes_no_bit_of_a_run(burgers_data, burgers_run, tmp_path, caplog):
    caplog.set_level("INFO")
    hpc_ldm.train(burgers_data, tmp_path, changed(SMALL_BURGERS, train={"memory": 3.5e-5}), device="cpu")
    assert "streamed snapshots" in caplog.text
    assert_same_weights(tmp_path, burgers_run)


def test_a_budget_below_one_batch_is_refused(burgers_data, tmp_path):
    with pytest.raises(hpc_ldm.HpcLdmError, match=r"batch takes up to .* train\.memory is 1e-06"):
        hpc_ldm.train(burgers_data, tmp_path, changed(SMALL_BURGERS, train={"memory": 1e-6}))


def test_a_shard_that_shrinks_meanwhile_is_named(store, tmp_path):
    copy = DatasetStore(shutil.copytree(store.folder, tmp_path / "data"))
    training_set = TrainingSet(copy, 1, budget=0)
    path = copy.shard_of(copy.manifest.splits["train"][0])
    os.truncate(path, 100)
    with pytest.raises(hpc_ldm.HpcLdmError, match=f"{path.name} is truncated"):
        training_set.u[np.arange(3)]


def test_shards_are_opened_once_and_within_the_limit_on_files(burgers_data, monkeypatch):
    opened = []
    monkeypatch.setattr(streaming, "FileIO", lambda path: opened.append(path) or FileIO(path))
    held = TrainingSet(DatasetStore(burgers_data), 1)
    for limit, again in ((1024, 0), (8, 2)):
        monkeypatch.setattr(streaming.resource, "getrlimit", lambda _, limit=limit: (limit, limit))
        streamed = TrainingSet(DatasetStore(burgers_data), 1, budget=0)
        opened.clear()
        for _ in range(2):
            np.testing.assert_array_equal(streamed.u[held.starts], held.u[held.starts])
        assert (len(set(opened)), len(opened)) == (4, 4 + again)


def test_compressed_snapshots_are_not_read_as_numbers(tmp_path):
    with h5py.File(tmp_path / "shard.h5", "w") as file:
        u = file.create_dataset("u", data=np.ones((4, 8, 1), np.float32), chunks=(2, 8, 1), compression="gzip")
        with pytest.raises(hpc_ldm.HpcLdmError, match="cannot be streamed"):
            snapshot_offsets(u, u.dtype)
