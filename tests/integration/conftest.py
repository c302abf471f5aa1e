"""Integration tests run whole commands, with real MPI, PETSc, torchrun, Ray and Slurm where those matter."""

import pytest
from sandbox import Sandbox
from slurm import Slurm


@pytest.fixture(scope="module")
def slurm():
    with Slurm.started() as cluster:
        yield cluster


@pytest.fixture
def sandbox():
    with Sandbox.opened() as opened:
        yield opened
