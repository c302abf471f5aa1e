"""Unit tests are the quick loop of `make check`, which installs none of the cluster's libraries."""

import sys

import pytest


@pytest.fixture(autouse=True)
def without_cluster_libraries(monkeypatch):
    """Hides them where they are installed, so that a test which needs one fails on every machine."""
    for name in ("mpi4py", "petsc4py", "ray"):
        monkeypatch.setitem(sys.modules, name, None)
