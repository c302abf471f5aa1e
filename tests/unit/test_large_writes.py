"""HDF5 files whose large writes a second thread does."""

import errno
import os
import resource
import time
from contextlib import contextmanager

import h5py
import numpy as np
import pytest

from hpc_ldm import HpcLdmError
from hpc_ldm.data.hdf5 import new_hdf5

U = np.random.default_rng(0).random((4, 2**18))


@pytest.fixture(autouse=True)
def slow_disk(monkeypatch):
    """Large writes start late, so that HDF5 overtakes them wherever it may."""
    pwrite = os.pwrite

    def late(descriptor, content, offset):
        if len(content) >= U[0].nbytes:
            time.sleep(0.01)
        return pwrite(descriptor, content, offset)

    monkeypatch.setattr(os, "pwrite", late)


@pytest.mark.parametrize("storage", [{}, {"chunks": (1, U.shape[1]), "fletcher32": True}])
def test_later_writes_and_reads_see_a_large_write(tmp_path, storage):
    expected = U.copy()
    expected[:, 5] = -1
    with new_hdf5(tmp_path / "u.h5") as (file, _):
        stored = file.create_dataset("u", U.shape, U.dtype, **storage)
        for step, values in enumerate(U):
            buffer = values.copy()
            stored[step] = buffer
            buffer[:] = 0
            stored[step, 5] = -1
            np.testing.assert_array_equal(stored[step], expected[step])
    with h5py.File(tmp_path / "u.h5") as file:
        np.testing.assert_array_equal(file["u"], expected)


@contextmanager
def file_size_limit(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_a_large_write_that_fails_is_raised_and_leaves_no_file(tmp_path):
    too_large = pytest.raises(HpcLdmError, match=os.strerror(errno.EFBIG))
    with too_large, file_size_limit(U.nbytes // 2), new_hdf5(tmp_path / "u.h5") as (file, _):
        file["u"] = U
    assert not list(tmp_path.iterdir())
