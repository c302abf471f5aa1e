"""--ranks-per-solve, under real MPI."""

import numpy as np
import pytest
from support import HPC_LDM, ROOT, SMALL_ADR, SMALL_BURGERS, changed, config_file, launch, snapshots

from benchmarks.jobs import mpiexec
from hpc_ldm.config.loading import load_config
from hpc_ldm.fom.generate import generate_dataset

# Ranks outnumber the cores here, so every message is slow.
FEW = {"interp": 0, "extrap": 0, "shard_size": 1}
BURGERS = changed(SMALL_BURGERS, problem={"nodes": 33, "steps": 3, "final_time": 0.3}, sampling={"points": [2]} | FEW)
ADR = changed(SMALL_ADR, problem={"nodes": 7, "steps": 2}, sampling={"points": [2, 2, 2]} | FEW)


def own(name, points=2, high=3.0, **problem):
    problem = {"name": f"{ROOT}/tests/problems/on_meshes.py:{name}", "steps": 4, "final_time": 1.0} | problem
    return {"problem": problem, "sampling": {"low": [1.0], "high": [high], "points": [points]} | FEW}


def generate_shared(folder, config, ranks, sharing, **environment):
    command = [*HPC_LDM, "generate", config_file(folder, config), "--out", folder / "shared"]
    return launch(*mpiexec(ranks), *command, "--ranks-per-solve", sharing, **environment)


@pytest.mark.parametrize(
    ("config", "ranks", "sharing"),
    [
        (ADR, 4, 4),
        (BURGERS, 4, 2),
        (own("Radiating", scheme="bdf2", save_every=2), 2, 2),
        (own("Graded"), 2, 2),
        (own("Box", nodes=[3, 6, 4], steps=2), 3, 3),
        (own("Membrane", high=300.0, scheme="crank-nicolson"), 2, 2),
    ],
)
def test_a_shared_solve_agrees_with_scipy(tmp_path, config, ranks, sharing):
    result = generate_shared(tmp_path, config, ranks, sharing)
    assert result.returncode == 0, result.stderr
    generate_dataset(load_config(config), tmp_path / "alone", "scipy")
    for name, expected in snapshots(tmp_path / "alone").items():
        np.testing.assert_allclose(snapshots(tmp_path / "shared")[name], expected, atol=2e-7 * expected.max())


def test_petsc_options_reach_a_shared_solve(tmp_path):
    result = generate_shared(tmp_path, ADR, 2, 2, PETSC_OPTIONS="-pc_type none -ksp_max_it 1")
    assert result.returncode != 0
    assert "KSP ended with DIVERGED" in result.stderr


def test_options_that_petsc_refuses_are_named(tmp_path):
    result = generate_shared(tmp_path, ADR, 2, 2, PETSC_OPTIONS="-pc_type ilu")
    assert (result.returncode, "PETSc refuses PETSC_OPTIONS='-pc_type ilu'" in result.stderr) == (2, True)
    assert "Traceback" not in result.stderr
    assert generate_shared(tmp_path, ADR, 2, 2, PETSC_OPTIONS="-pc_type asm").returncode == 0


def test_a_failure_on_one_rank_fails_only_its_simulation(tmp_path):
    result = generate_shared(tmp_path, own("Fragile", points=3), 2, 2)
    listed = result.stderr.partition("2 of 3 simulations failed")[2]
    assert result.returncode == 2 and "[1.0]: OSError: no table" in listed, result.stderr
    assert "did not converge for exchange = 2 at step 1" in listed
    assert len(list(tmp_path.glob("shared/*.h5"))) == 1


def test_groups_must_be_whole(cli, tmp_path):
    code, _, log = cli("generate", "adr", "--out", tmp_path / "data", "--ranks-per-solve", 2)
    assert (code, "must divide the 1 rank(s)" in log) == (2, True)
    assert list(tmp_path.iterdir()) == []
