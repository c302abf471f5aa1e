"""Growing a dataset and a model with whole commands, under MPI and torchrun."""

import shutil

import numpy as np
import pytest
from support import HPC_LDM, ROOT, SMALL_BURGERS, config_file, launch, running, snapshots, wait_until

import hpc_ldm
from benchmarks.jobs import mpiexec, torchrun
from hpc_ldm.evaluation.indicators import relative_error
from hpc_ldm.model.storage.model_file import read_model


def test_a_killed_append_adds_nothing_and_two_ranks_finish_it(cli, burgers_data, tmp_path):
    np.savetxt(tmp_path / "next.csv", np.linspace(0.11, 0.49, 40), header="nu", comments="")
    command = ["generate", config_file(tmp_path, SMALL_BURGERS), "--solver", "scipy", "--append"]
    command += ["--params", tmp_path / "next.csv", "--out"]
    data, alone = (shutil.copytree(burgers_data, tmp_path / name) for name in ("data", "alone"))
    shards = len(list(data.glob("shard-*.h5")))
    with running(*HPC_LDM, *command, data) as process:
        wait_until(lambda: len(list(data.glob("shard-*.h5"))) > shards + 1, process)
    np.testing.assert_equal(snapshots(data), snapshots(burgers_data))
    result = launch(*mpiexec(2), *HPC_LDM, *command, data)
    assert result.returncode == 0 and cli(*command, alone)[0] == 0, result.stderr
    np.testing.assert_equal(snapshots(data), snapshots(alone))
    assert sum(map(len, snapshots(data).values())) == 15 + 40


@pytest.mark.parametrize("steps", [0, pytest.param(20, marks=pytest.mark.acceptance)])
def test_two_ranks_go_on_from_a_model(burgers_data, burgers_run, tmp_path, steps):
    flags = ["--data", burgers_data, "--out", tmp_path / "new", "--set", f"train.steps={steps}", "--device", "cpu"]
    result = launch(*torchrun(2), "-m", "hpc_ldm", "train", "--from", burgers_run, *flags)
    assert result.returncode == 0, result.stderr
    old, new = (hpc_ldm.load(run) for run in (burgers_run, tmp_path / "new"))
    query = (old.info.initial_state, np.linspace(0, 2, 9), [0.3])
    if steps:
        assert 0 < relative_error(old.predict(*query), new.predict(*query)).max() < 0.1
        assert np.isfinite(new.estimate_error(*query)).all()
    else:
        np.testing.assert_allclose(new.estimate_error(*query), old.estimate_error(*query), rtol=0.05)


def test_the_example_runs_the_loop(cli, tmp_path):
    """In CI its commands run in this process, which spares eleven starts."""
    small = ["--set", "problem.nodes=64", "--set", "problem.steps=50", "--set", "model.widths=[8]"]
    small += ["--set", "sampling.low=[0.05]", "--set", "sampling.outer_low=[0.05]"]
    listing = 'hpc-ldm() { printf "%s\\t" "$@"; echo; }; source "$0" "$@"'
    result = launch("bash", "-c", listing, ROOT / "examples/grow_burgers.sh", tmp_path, 2, *small)
    for line in result.stdout.splitlines():
        code, _, log = cli(*line.strip().split("\t"))
        assert code == 0, log
    assert len(np.unique(read_model(tmp_path / "3").calibration.parameters)) == 12


@pytest.mark.acceptance
def test_the_example_ends_with_a_good_model(tmp_path):
    result = launch(ROOT / "examples/grow_burgers.sh", tmp_path, timeout=1800)
    assert result.returncode == 0, result.stderr
    metrics = hpc_ldm.evaluate(tmp_path / "3", tmp_path / "data", tmp_path / "report")
    assert metrics["long_term"]["interp"]["train"] < 5e-3
