"""Forks, mount points, kills and pandas."""

import sys
from functools import partial

import numpy as np
import pandas
import pytest
from support import HPC_LDM, launch, running, wait_until

import hpc_ldm

FORKS = """
import multiprocessing, sys
import numpy as np, torch

def query(mu):
    import hpc_ldm
    return hpc_ldm.load("burgers").predict(np.ones((1024, 1)), np.linspace(0, 1, 99), [[mu], [0.5]])

torch.set_num_threads(2)
if sys.argv[1] == "ours":
    query(0.2)
else:
    torch.ones(10**6).exp().sum()
with multiprocessing.get_context("fork").Pool(2) as pool:
    found = pool.map_async(query, [0.2, 0.3]).get(60)
np.testing.assert_allclose(found, [query(0.2), query(0.3)], atol=1e-5)
assert torch.get_num_threads() == 2
"""


@pytest.mark.parametrize("threads_used_by", ["ours", "torch alone"])
def test_a_forked_pool_answers_after_its_parent_has_used_threads(threads_used_by):
    result = launch(sys.executable, "-c", FORKS, threads_used_by, OMP_NUM_THREADS="2")
    assert result.returncode == 0, result.stderr


def test_import_fills_a_mount_point(sandbox, tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    np.save(tmp_path / "u.npy", np.ones((3, 4, 5)))
    sandbox.run("mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", disk)
    flags = ("--snapshots", tmp_path / "u.npy", "--axes", "trajectory time x", "--out", disk)
    result = launch(*sandbox.command(*HPC_LDM, "import", *flags))
    assert result.returncode == 0, result.stderr
    assert sorted(path.name for path in sandbox.outside(disk).iterdir()) == ["manifest.json", "shard-00000.h5"]


def test_predict_clears_what_a_killed_one_left(cli, tmp_path):
    np.save(tmp_path / "mu.npy", np.full((300, 1), 0.2))
    flags = ("--times", 0, 10, "--out", tmp_path / "u.npz")
    with running(*HPC_LDM, "predict", "burgers", "--params", tmp_path / "mu.npy", *flags) as process:
        wait_until(lambda: list(tmp_path.glob(".*")), process)
    assert list(tmp_path.glob(".*"))
    assert cli("predict", "burgers", "--mu", 0.2, *flags)[0] == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["mu.npy", "u.npz"]


def test_a_pandas_tables_columns_are_matched_by_name(pair_run):
    query = partial(hpc_ldm.load(pair_run).predict, np.ones((16, 2)), [0, 1])
    table = pandas.DataFrame({"alpha": [0.6, 0.7], "nu": [1.2, 1.3]})
    np.testing.assert_array_equal(query(table), query([[1.2, 0.6], [1.3, 0.7]]))
    np.testing.assert_array_equal(query(table.iloc[1]), query([1.3, 0.7]))
