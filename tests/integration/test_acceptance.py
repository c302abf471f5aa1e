"""Trainings at full size, and a real installation. Their times are printed, not asserted."""

import json
import time

import pytest
from support import HPC_LDM, ROOT, SMALL_BURGERS, borrowing_python, changed, launch, train_arguments

from benchmarks.jobs import mpiexec, torchrun
from hpc_ldm.evaluation.wording import INTERVALS

pytestmark = pytest.mark.acceptance


@pytest.mark.parametrize(
    ("preset", "interval", "bound"), [("burgers-quick", "train", 3.2e-3), ("adr-quick", "all", 2e-2)]
)
def test_a_quick_preset_reaches_its_error(tmp_path, publish, preset, interval, bound):
    started = time.monotonic()
    result = launch(*HPC_LDM, "run", preset, "--out", tmp_path, timeout=3600)
    assert result.returncode == 0, result.stderr
    seconds = time.monotonic() - started
    error = json.loads((tmp_path / "report/metrics.json").read_text())["long_term"]["interp"][interval]
    publish("quick", f"`{preset}`", f"{seconds:.0f}", INTERVALS[interval], f"{error:.2e} ({bound:.1e})")
    assert error <= bound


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


def test_after_a_plain_pip_install_the_clone_has_the_fused_kernel(burgers_data, tmp_path):
    """The new environment borrows our libraries, so that only hpc-ldm is built and installed."""
    clone = tmp_path / "clone"
    assert launch("git", "clone", ROOT, clone).returncode == 0
    python = ["env", f"--chdir={clone}", borrowing_python(tmp_path / "venv")]
    install = launch(*python, "-m", "pip", "install", "--no-deps", "--ignore-installed", ".", timeout=1800)
    assert install.returncode == 0, install.stderr
    config = changed(SMALL_BURGERS, train={"steps": 2})
    for name, launcher in (("alone", []), ("torchrun", torchrun(2)[1:])):
        result = launch(*python, *launcher, "-m", "hpc_ldm", *train_arguments(config, burgers_data, tmp_path / name))
        assert (result.returncode, "cpu back end" in result.stderr) == (0, True), result.stderr
    found = launch(*python, "-c", "import hpc_ldm, _hpc_ldm_portable as kernel; print(hpc_ldm, kernel)").stdout
    assert str(clone) in found and str(tmp_path / "venv") in found
