"""Campaigns in which some simulations fail."""

import json

import numpy as np
import pytest
from support import HPC_LDM, SMALL_BURGERS, changed, config_file, contents, launch, stamps

import hpc_ldm
from benchmarks.jobs import mpiexec

CODE = """
import sys
from pathlib import Path
import numpy as np
import hpc_ldm

FAILING = {failing}

def simulate(mu):
    with Path(__file__).with_name("calls").open("a") as calls:
        print(mu[0], file=calls)
    t = np.linspace(0, 1, 4)
    u = np.exp(-mu[0] * np.outer(t, [1, 2, 3]))[..., None]
    if mu[0] in FAILING:
        exec(FAILING[mu[0]])
    return hpc_ldm.Trajectory(t=t, mu=mu, u=u)
"""
FAULTS = {2: "1 / 0", 5: "u[2:] = np.nan", 6: "sys.exit('no convergence')", 8: "u *= 1e300"}
SAMPLING = {"low": [1.0], "high": [9.0], "points": [9], "interp": 0, "shard_size": 2}


def project(folder, failing):
    (folder / "solver.py").write_text(CODE.format(failing=failing))
    config = config_file(folder, {"problem": {"name": "solver.py:simulate"}, "sampling": SAMPLING})
    return ["generate", config, "--out", folder / "data"]


def calls(folder):
    """Lists the parameters that were solved for since the last look."""
    path = folder / "calls"
    found = sorted(map(float, path.read_text().split())) if path.exists() else []
    path.unlink(missing_ok=True)
    return found


def parameters(folder):
    return {name: [one.mu[0] for one in split] for name, split in hpc_ldm.open_dataset(folder).items()}


def assert_lists_the_faults(log):
    listed = log.partition("4 of 9 simulations failed")[2]
    causes = ["[2.0]: ZeroDivisionError", "[5.0]: u[2, 0, 0] is nan", "[6.0]: SystemExit: no convergence", "[8.0]: u[0"]
    assert all(listed.count(cause) == 1 for cause in causes), log
    assert "--failed skip" in listed and "--keep-shards" in listed and "Traceback" not in log


@pytest.fixture
def undisturbed(cli, tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    assert cli(*project(folder, {}))[0] == 0
    return folder / "data"


def test_failures_are_listed_at_the_end_and_can_be_left_out(cli, tmp_path, undisturbed):
    command = project(tmp_path, FAULTS)
    code, _, log = cli(*command)
    assert (code, calls(tmp_path)) == (2, list(range(1, 10)))
    assert_lists_the_faults(log)
    with pytest.raises(hpc_ldm.HpcLdmError, match="unfinished"):
        hpc_ldm.open_dataset(tmp_path / "data")
    assert (cli(*command)[0], calls(tmp_path)) == (2, list(FAULTS))

    code, _, log = cli(*command, "--failed", "skip")
    assert (code, calls(tmp_path), "4 failed simulation(s) are left out" in log) == (0, [], True)
    whole = parameters(undisturbed)
    expected = {name: [mu for mu in values if mu not in FAULTS] for name, values in whole.items()}
    assert parameters(tmp_path / "data") == {name: values for name, values in expected.items() if values}
    failed = json.loads((tmp_path / "data/manifest.json").read_text())["provenance"]["failed"]
    assert sorted(failure["mu"][0] for failure in failed) == list(FAULTS)
    assert "4 failed simulation(s)" in cli("info", tmp_path / "data", "--verify")[1]

    before = contents(tmp_path / "data")
    assert (cli(*command)[0], calls(tmp_path), contents(tmp_path / "data")) == (0, [], before)
    (tmp_path / "data/shard-00000.h5").unlink()
    assert (cli(*command)[0], calls(tmp_path)) == (0, [1])
    assert (tmp_path / "data/shard-00000.h5").read_bytes() == before["shard-00000.h5"]


@pytest.mark.parametrize("first", [[], ["--failed=skip"]])
def test_a_mended_file_keeps_what_is_solved_on_request(cli, tmp_path, undisturbed, first):
    cli(*project(tmp_path, FAULTS), *first)
    calls(tmp_path)
    command = project(tmp_path, {})
    code, _, log = cli(*command)
    assert (code, "another version of solver.py" in log, "--keep-shards" in log) == (2, True, True)
    assert (cli(*command, "--keep-shards")[0], calls(tmp_path)) == (0, list(FAULTS))
    found, expected = (contents(folder) for folder in (tmp_path / "data", undisturbed))
    manifest = json.loads(found.pop("manifest.json"))
    assert manifest["splits"] == json.loads(expected.pop("manifest.json"))["splits"]
    assert found == expected
    assert len(manifest["provenance"]["request"]["earlier_code"]) == 1 and "failed" not in manifest["provenance"]
    assert cli(*command)[0] == 0


def test_a_finished_dataset_stays_whole_when_only_some_failures_are_mended(cli, tmp_path):
    cli(*project(tmp_path, FAULTS), "--failed=skip")
    code, _, log = cli(*project(tmp_path, {5: "1 / 0"}), "--keep-shards")
    assert (code, "1 of 9 simulations failed" in log) == (2, True)
    assert sum(map(len, parameters(tmp_path / "data").values())) == 8


def test_where_nothing_was_solved_anything_may_be_mended(cli, tmp_path):
    code, _, log = cli(*project(tmp_path, dict.fromkeys(range(10), "1 / 0")), "--failed=skip")
    assert (code, "9 of 9 simulations failed" in log) == (2, True)
    assert cli(*project(tmp_path, {}), "--set=sampling.points=[3]")[0] == 0
    assert set(stamps(tmp_path / "data")) == {"manifest.json", "shard-00000.h5", "shard-00001.h5"}


def test_shards_of_another_mesh_or_other_parameters_are_never_kept(cli, tmp_path):
    command = project(tmp_path, FAULTS)
    cli(*command)
    assert "sampling.points was [9] and is [5]" in cli(*command, "--keep-shards", "--set=sampling.points=[5]")[2]
    with (tmp_path / "solver.py").open("a") as file:
        file.write("simulate.coords = [[0], [1], [3]]\n")
    assert "on another mesh" in cli(*command, "--keep-shards")[2]


@pytest.mark.parametrize(("launcher", "flags"), [(mpiexec(2), []), ([], ["--workers=2"])])
def test_other_processes_go_on_too(tmp_path, launcher, flags):
    result = launch(*launcher, *HPC_LDM, *project(tmp_path, FAULTS), *flags)
    assert (result.returncode, calls(tmp_path)) == (2, list(range(1, 10)))
    assert_lists_the_faults(result.stderr)


@pytest.mark.parametrize("remedy", [["problem.max_iterations=25"], ["problem.steps=500", "problem.save_every=100"]])
def test_the_solvers_own_remedies_work_on_what_is_left(cli, tmp_path, remedy):
    # Three iterations are enough only at the large viscosity.
    config = changed(
        SMALL_BURGERS,
        problem={"nodes": 256, "steps": 5, "max_iterations": 3},
        sampling={"low": [0.05], "outer_low": [0.05], "high": [50.0], "outer_high": [50.0], "points": [2]}
        | {"interp": 0, "extrap": 0, "shard_size": 1},
    )
    command = ["generate", config_file(tmp_path, config), "--out", tmp_path / "data"]
    code, _, log = cli(*command)
    assert (code, "1 of 2 simulations failed:\n  The solver did not converge for nu = 0.05" in log) == (2, True)
    kept = stamps(tmp_path / "data", "*.h5")
    command += [f"--set={setting}" for setting in remedy]
    assert "keep what is solved with --keep-shards" in cli(*command)[2]
    assert cli(*command, "--keep-shards")[0] == 0
    assert kept.items() < stamps(tmp_path / "data", "*.h5").items()
    for one in hpc_ldm.open_dataset(tmp_path / "data")["train"]:
        np.testing.assert_equal(one.t, np.arange(6))
