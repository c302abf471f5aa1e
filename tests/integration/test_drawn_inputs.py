"""`generate` on problems and functions that draw their own inputs."""

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid
from support import HPC_LDM, ROOT, changed, config_file, contents, launch

import hpc_ldm
from hpc_ldm.data.manifest import read_manifest

FILE = ROOT / "tests/problems/driven.py"
TANK = {
    "problem": {"name": f"{FILE}:Tank", "nodes": 5, "steps": 12, "save_every": 3, "final_time": 1.0},
    "sampling": {"low": [1.0], "high": [2.0], "points": [2], "signals": 5, "shard_size": 3},
}


def all_runs(dataset):
    return [one for split in dataset.values() for one in split]


def test_a_problem_is_solved_for_the_inputs_that_are_stored_on_any_number_of_ranks(tmp_path):
    config = changed(TANK, problem={"scheme": "crank-nicolson"})  # It is exact for these inputs.
    dataset = hpc_ldm.generate(config, tmp_path / "alone")
    assert {name: len(split) for name, split in dataset.items()} == {"train": 8, "val": 2, "interp": 1}
    assert read_manifest(tmp_path / "alone").inputs == ("inflow", "level")
    assert len({one.inputs[1, 0] for one in all_runs(dataset)}) == 11
    for one in all_runs(dataset):
        exact = one.inputs[0, 1] + one.mu * cumulative_trapezoid(one.inputs[:, 0], one.t, initial=0)
        np.testing.assert_allclose(one.u[:, 2, 0], exact, atol=1e-6)

    arguments = ("generate", config_file(tmp_path, config), "--out", tmp_path / "shared", "--ranks-per-solve", 2)
    result = launch("mpiexec", "-n", 2, *HPC_LDM, *arguments)
    assert result.returncode == 0, result.stderr
    for alone, shared in zip(all_runs(dataset), all_runs(hpc_ldm.open_dataset(tmp_path / "shared")), strict=True):
        np.testing.assert_array_equal(shared.inputs, alone.inputs)
        np.testing.assert_allclose(shared.u, alone.u, atol=1e-6)


def test_a_function_needs_no_parameters_and_a_lost_shard_gets_its_signals_again(tmp_path):
    config = {"problem": {"name": f"{FILE}:tank"}, "sampling": {"signals": 10, "interp": 3}}
    dataset = hpc_ldm.generate(config, tmp_path)
    assert {name: len(split) for name, split in dataset.items()} == {"train": 8, "val": 2, "interp": 3}
    assert len({one.inputs[0, 0] for one in all_runs(dataset)}) == 13
    assert (read_manifest(tmp_path).parameters, read_manifest(tmp_path).inputs) == ((), ("inflow",))
    shard = tmp_path / "shard-00001.h5"
    before = contents(tmp_path)[shard.name]
    shard.unlink()
    hpc_ldm.generate(config, tmp_path)
    assert shard.read_bytes() == before


def test_a_member_called_inputs_is_otherwise_left_alone(tmp_path):
    config = changed(TANK, problem={"name": f"{FILE}:OwnBusiness"})
    with pytest.raises(hpc_ldm.HpcLdmError, match="draws no inputs"):
        hpc_ldm.generate(config, tmp_path)
    assert hpc_ldm.generate(changed(config, sampling={"signals": 1}), tmp_path)["train"][0].inputs is None


def test_wrong_names_are_refused_before_any_solve(tmp_path):
    with pytest.raises(hpc_ldm.HpcLdmError, match="There are 2 inputs, but their names are"):
        hpc_ldm.generate(changed(TANK, problem={"name": f"{FILE}:Misnamed"}), tmp_path)
    assert not list(tmp_path.glob("*.json"))
