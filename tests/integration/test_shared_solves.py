"""--ranks-per-solve, under real MPI."""

import numpy as np
import pytest
from support import HPC_LDM, SMALL_ADR, SMALL_BURGERS, changed, config_file, launch, snapshots

from benchmarks.jobs import mpiexec
from hpc_ldm.config.loading import load_config
from hpc_ldm.fom.generate import generate_dataset

# Ranks outnumber the cores here, so every message is slow.
FEW = {"interp": 0, "extrap": 0, "shard_size": 1}
BURGERS = changed(SMALL_BURGERS, problem={"nodes": 33, "steps": 3, "final_time": 0.3}, sampling={"points": [2]} | FEW)
ADR = changed(SMALL_ADR, problem={"nodes": 7, "steps": 2}, sampling={"points": [2, 2, 2]} | FEW)


def generate_shared(folder, config, ranks, sharing, **environment):
    command = [*HPC_LDM, "generate", config_file(folder, config), "--out", folder / "shared"]
    return launch(*mpiexec(ranks), *command, "--ranks-per-solve", sharing, **environment)


@pytest.mark.parametrize(("config", "ranks", "sharing"), [(ADR, 2, 2), (ADR, 4, 4), (BURGERS, 4, 2)])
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


def test_groups_must_be_whole(cli, tmp_path):
    code, _, log = cli("generate", "adr", "--out", tmp_path / "data", "--ranks-per-solve", 2)
    assert (code, "must divide the 1 rank(s)" in log) == (2, True)
    assert list(tmp_path.iterdir()) == []
