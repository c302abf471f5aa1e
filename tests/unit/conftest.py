"""Unit tests are the quick loop of `make check`, which installs none of the cluster's libraries."""

import sys
from pathlib import Path

import numpy as np
import pytest

from hpc_ldm.data.dataset import DatasetStore


@pytest.fixture(autouse=True)
def without_cluster_libraries(monkeypatch):
    """Hides them where they are installed, so that a test which needs one fails on every machine."""
    for name in ("mpi4py", "petsc4py", "ray"):
        monkeypatch.setitem(sys.modules, name, None)


@pytest.fixture
def imported(cli):
    def run(*arguments, u, mu=None, t=None):
        code, run.printed, run.log = cli("import", "--snapshots", *arguments, "--out", "data")
        assert code == 0, run.log
        store = DatasetStore("data")
        assert sum(map(len, store.manifest.splits.values())) == len(u)
        for number, expected in enumerate(u):
            one = store.read(number)
            np.testing.assert_array_equal(one.u, expected)
            assert mu is None or one.mu.tolist() == list(mu[number])
            assert t is None or one.t.tolist() == list(t[: len(expected)])
        return store

    return run


@pytest.fixture
def refused(cli):
    def run(*arguments):
        before = set(Path().iterdir())
        code, _, log = cli("import", "--snapshots", *arguments, "--out", "data")
        assert code == 2 and set(Path().iterdir()) == before
        return log

    return run
