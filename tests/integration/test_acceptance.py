"""Trainings at full size. Their times are printed, not asserted."""

import json
import time

import pytest
from support import HPC_LDM, ROOT, launch

from benchmarks.jobs import mpiexec

pytestmark = pytest.mark.acceptance


@pytest.mark.parametrize(
    ("preset", "interval", "bound"), [("burgers-quick", "train", 3.2e-3), ("adr-quick", "all", 2e-2)]
)
def test_a_quick_preset_reaches_its_error(tmp_path, preset, interval, bound):
    started = time.monotonic()
    result = launch(*HPC_LDM, "run", preset, "--out", tmp_path, timeout=3600)
    assert result.returncode == 0, result.stderr
    print(f"\n{preset} took {time.monotonic() - started:.0f} s.\n{result.stderr}{result.stdout}")
    assert json.loads((tmp_path / "report/metrics.json").read_text())["long_term"]["interp"][interval] <= bound


def test_a_fine_mesh_that_two_ranks_solve_is_learnt(tmp_path):
    config = ROOT / "examples/adr-128.toml"
    for command in (
        [*mpiexec(2), *HPC_LDM, "generate", config, "--ranks-per-solve", 2, "--out", tmp_path / "data"],
        [*HPC_LDM, "run", config, "--out", tmp_path],
    ):
        result = launch(*command, timeout=3600)
        assert result.returncode == 0, result.stderr
        print(result.stderr, result.stdout)
    assert json.loads((tmp_path / "report/metrics.json").read_text())["long_term"]["interp"]["all"] <= 1e-2
