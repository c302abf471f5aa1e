"""The job scripts, unedited, on a real Slurm of two nodes."""

import numpy as np
import pytest
from slurm import NODES
from support import ROOT, SMALL_BURGERS, assert_same_weights, changed, config_file, snapshots, wait_until

from hpc_ldm.config.loading import load_config
from hpc_ldm.model.storage.model_file import read_model

RECIPE = changed(SMALL_BURGERS, train={"steps": 400, "validations": 8})


@pytest.fixture(scope="module")
def undisturbed(slurm, tmp_path_factory):
    """A folder, with a space in its name, where one job has generated and the next has trained."""
    folder = tmp_path_factory.mktemp("job s")
    config = config_file(folder, RECIPE)
    first = slurm.submit(folder, "generate.slurm", config, "my data")
    second = slurm.submit(folder, "train.slurm", config, "my data", "run", options=[f"-dafterok:{first.number}"])
    assert first.outcome() == "COMPLETED", first.log()
    assert second.outcome() == "COMPLETED", second.log()
    assert "with petsc on 2 process" in first.log()
    assert "2 rank(s)" in second.log()
    return folder


def start_training(slurm, folder, run, *options):
    job = slurm.submit(folder, "train.slurm", "settings.toml", "my data", run, options=options)
    wait_until((folder / run / "best.safetensors").exists)
    return job


def assert_resumed_once(job, run, reference):
    assert job.outcome() == "COMPLETED", job.log()
    assert job["Restarts"] == "1"
    stopped = job.log().partition("Stopped at step ")[2].partition(",")[0]
    assert f"Resuming from step {stopped}." in job.log()
    assert_same_weights(run, reference)


def test_two_nodes_generate_what_one_process_does(undisturbed, burgers_data):
    for name, expected in snapshots(burgers_data).items():
        np.testing.assert_allclose(snapshots(undisturbed / "my data")[name], expected, atol=1e-6)
    assert list(undisturbed.glob(".*")) == []


@pytest.mark.parametrize(
    "signal", ["--batch --signal=USR1", pytest.param("--signal=USR2", marks=pytest.mark.acceptance)]
)
def test_the_time_limits_signal_requeues_and_changes_no_bit(slurm, undisturbed, signal):
    job = start_training(slurm, undisturbed, signal[-4:])
    slurm.sandbox.run("scancel", *signal.split(), job.number)
    assert_resumed_once(job, undisturbed / signal[-4:], undisturbed / "run")


def test_a_preempted_job_goes_on_where_it_was(slurm, undisturbed):
    job = start_training(slurm, undisturbed, "preempted")
    slurm.sandbox.run("srun", "--partition=urgent", "--nodes=2", "--exclusive", "true")
    assert_resumed_once(job, undisturbed / "preempted", undisturbed / "run")


@pytest.mark.acceptance
def test_a_real_time_limit_requeues(slurm, undisturbed):
    arguments = ["settings.toml", "my data", "limited", "--set", "train.steps=12000", "--set", "train.patience=0"]
    job = slurm.submit(undisturbed, "train.slurm", *arguments, options=["--time=3"])
    assert job.outcome() == "COMPLETED", job.log()
    assert int(job["Restarts"]) >= 1
    assert read_model(undisturbed / "limited").record.history[-1].step == 12000


def test_a_real_error_is_not_requeued(slurm, undisturbed):
    job = slurm.submit(undisturbed, "generate.slurm", "settings.toml", "my data", "--set", "problem.nodes=32")
    assert (job.outcome(), job["Restarts"]) == ("FAILED", "0")
    assert "problem.nodes was 64 and is 32" in job.log()


def test_without_arguments_it_generates_and_trains_the_default_preset(slurm, tmp_path):
    smaller = [
        "problem.steps=20",
        "problem.final_time=0.6",
        "sampling.points=[3]",
        "sampling.extrap=0",
        "train.steps=2",
    ]
    site = tmp_path / "site.sh"
    site.write_text('echo "site of $SLURM_JOB_ID$UNSET"')
    options = ["--nodes=1", f"--export=ALL,HPC_LDM_SITE={site}"]
    job = slurm.submit(tmp_path, "train.slurm", *(f"--set={setting}" for setting in smaller), options=options)
    assert job.outcome() == "COMPLETED", job.log()
    assert f"site of {job.number}" in job.log()
    assert read_model(tmp_path / "runs/burgers").record.spec.space == (1024,)


def test_a_sweep_spans_both_nodes(slurm, undisturbed, tmp_path):
    sweep = changed(RECIPE, train={"steps": 20}) | {"points": [{"train.seed": seed} for seed in (1, 2)]}
    job = slurm.submit(tmp_path, "tune.slurm", config_file(tmp_path, sweep), undisturbed / "my data", "sweep")
    assert job.outcome() == "COMPLETED", job.log()
    assert "on 2 Ray node(s)" in job.log()
    assert load_config(tmp_path / "sweep/best.toml").train.seed in (1, 2)
    assert list(tmp_path.glob(".*")) == []
    wait_until(lambda: not [line for line in slurm.sandbox.processes() if "ray" in line], pause=0.5, timeout=20)


@pytest.mark.parametrize("gpus", [1, pytest.param(0, marks=pytest.mark.acceptance)])
def test_the_check_tries_every_node_and_names_what_fails(slurm, undisturbed, tmp_path, gpus):
    """A pretend GPU fails, and the other checks still run."""
    small = [undisturbed / "settings.toml", undisturbed / "my data", "--set", "train.batch_size=1"]
    job = slurm.submit(tmp_path, "check.slurm", *small if gpus else [], options=gpus * ["--gpus-per-node=1"])
    assert job.outcome() == ("FAILED" if gpus else "COMPLETED"), job.log()
    lines = ["MPI ok: 2 rank(s)", "all-reduce ok: gloo", "shared folder ok", "train.batch_size"]
    for rank, node in enumerate(NODES):
        lines += [f"{node}, rank {rank}: device {'FAILED' if gpus else 'ok'}", f"{node}, rank {rank}: CPU kernels ok"]
    lines += ["A check failed."] if gpus else ["On all 2 ranks, messages add", "a run is worth", "checks passed"]
    assert [line for line in lines if line not in job.log()] == [], job.log()
    assert list(tmp_path.glob(".*")) == []


def test_a_function_starts_an_mpi_program_in_a_job(slurm, tmp_path):
    problem = {"name": f"{ROOT}/tests/problems/parallel_functions.py:starts_a_program"}
    sampling = {"low": [1.0], "high": [2.0], "points": [2], "interp": 0, "shard_size": 1}
    job = slurm.submit(
        tmp_path, "generate.slurm", config_file(tmp_path, {"problem": problem, "sampling": sampling}), "data"
    )
    assert job.outcome() == "COMPLETED", job.log()
    np.testing.assert_allclose(snapshots(tmp_path / "data")["train"][:, -1, 0, 0], np.exp([-1, -2]), rtol=1e-6)
