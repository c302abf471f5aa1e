"""The dolfinx example, in the conda environment that `make acceptance` installs."""

import os

import numpy as np
import pytest
from support import HPC_LDM, ROOT, launch, snapshots

ENVIRONMENT = ROOT / "build/dolfinx"
FEW = ["--set=sampling.points=[2,2,2,2,2]", "--set=sampling.interp=1"]


@pytest.mark.acceptance
def test_dolfinx_gives_the_same_plate_on_one_and_two_ranks(tmp_path):
    programs = ENVIRONMENT / "bin"
    layouts = {"one": (1, 1), "apart": (2, 1), "shared": (2, 2)}
    for name, (ranks, sharing) in layouts.items():
        command = [programs / "hpc-ldm", "generate", ROOT / "examples/dolfinx_plate.toml", *FEW]
        command += ["--ranks-per-solve", sharing, "--out", tmp_path / name]
        result = launch(programs / "mpiexec", "-n", ranks, *command, PATH=f"{programs}:{os.environ['PATH']}")
        assert result.returncode == 0, result.stderr
    assert launch(*HPC_LDM, "generate", ROOT / "examples/plate.toml", *FEW, "--out", tmp_path / "ours").returncode == 0
    one, apart, shared, ours = (snapshots(tmp_path / name)["train"] for name in (*layouts, "ours"))
    differences = [np.linalg.norm(u - one) / np.linalg.norm(one) for u in (apart, shared, ours)]
    print("from one rank: two apart, two sharing, and plate.py", differences)
    # Our elements are of the first order, so they differ by their own error.
    assert differences[0] == 0 and differences[1] < 1e-7 and differences[2] < 1e-2
