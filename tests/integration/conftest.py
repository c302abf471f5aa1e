"""Integration tests run whole commands, with real MPI, PETSc, torchrun, Ray and Slurm where those matter."""

import pytest
from sandbox import Sandbox


@pytest.fixture
def sandbox():
    with Sandbox.opened() as opened:
        yield opened
