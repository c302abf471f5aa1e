"""`train` as the tasks of a plain srun or mpiexec, and what becomes of the others when one rank is in trouble."""

import sys

import pytest
from support import SMALL_BURGERS, changed, launch, train_arguments

import hpc_ldm
from benchmarks.jobs import mpiexec
from hpc_ldm.model.storage.model_file import read_model

RECIPE = changed(SMALL_BURGERS, train={"steps": 10, "validations": 1, "optimizer": "adam"})
COMMAND = "from hpc_ldm.cli.app import main; main()"
WITHOUT_KERNELS = f"""import os, sys
if os.environ["PMI_RANK"] == "1":
    sys.modules["_hpc_ldm_portable"] = None
{COMMAND}"""
# As under NCCL, a rank that waits notices nothing of a peer's end, and closing the group waits for every rank.
LIKE_NCCL = f"""import errno, os, time, torch.distributed
from hpc_ldm.training.trainer import Trainer
def step(*_):
    if os.environ["SLURM_PROCID"] == "1":
        raise OSError(errno.ENOSPC, "No space left on device")
    time.sleep(600)
Trainer.step_and_vote = step
torch.distributed.destroy_process_group = lambda: time.sleep(600)
{COMMAND}"""
FARM = """import os, sys, torch.distributed
sys.modules["mpi4py"] = None
from hpc_ldm.training.launch import launched_ranks
with launched_ranks("cpu", "run" + os.environ["PMI_RANK"]):
    print(torch.distributed.is_initialized(), torch.get_num_threads())"""


@pytest.fixture(scope="module")
def lone_error(burgers_data, tmp_path_factory):
    run = tmp_path_factory.mktemp("alone")
    hpc_ldm.train(burgers_data, run, RECIPE, device="cpu")
    return read_model(run).record.best().error


def python(program, data, run):
    return [sys.executable, "-c", program, *train_arguments(RECIPE, data, run)]


def test_sruns_tasks_on_two_nodes_train_together_and_say_that_their_gpus_are_of_no_use(
    slurm, burgers_data, lone_error, tmp_path
):
    *command, _, _ = python(COMMAND, burgers_data, tmp_path / "run")
    result = launch(*slurm.sandbox.command("env", "WORLD_SIZE=2", "srun", "-N2", "--gpus-per-task=1", "-n2", *command))
    assert result.returncode == 0, result.stderr
    ours = [line for line in result.stderr.splitlines() if "c10d" not in line]
    assert ours[0].startswith("warning: Using the CPU, and leaving the GPU idle: ")
    assert result.stderr.count("2 rank(s)") == 1
    assert read_model(tmp_path / "run").record.best().error == pytest.approx(lone_error, rel=1e-3)


def test_mpiexecs_tasks_train_together_and_all_fall_back_with_one(sandbox, burgers_data, lone_error, tmp_path):
    result = launch(*sandbox.command(*mpiexec(2), *python(WITHOUT_KERNELS, burgers_data, tmp_path / "run")))
    assert result.returncode == 0, result.stderr
    assert result.stderr.count("in place of the cpu kernel: for rank 1 on localhost, ") == 1
    assert "2 rank(s) of 1 thread(s), cpu, reference back end" in result.stderr
    assert read_model(tmp_path / "run").record.best().error == pytest.approx(lone_error, rel=1e-3)


def test_an_error_on_one_rank_is_printed_and_ends_one_that_waits(slurm, burgers_data, tmp_path):
    """Without --kill-on-bad-exit, srun itself would let the other rank wait."""
    result = launch(*slurm.sandbox.command("srun", "-N2", *python(LIKE_NCCL, burgers_data, tmp_path / "run")))
    assert result.returncode == 2
    assert result.stderr.count("No space left on device (rank 1, on n2)") == 1 and "Traceback" not in result.stderr


def test_tasks_with_different_folders_stay_alone_and_one_node_needs_no_mpi4py(sandbox):
    output = sandbox.run(
        "env", "-u", "OMP_NUM_THREADS", "taskset", "-c", "0,1", *mpiexec(2), sys.executable, "-c", FARM
    )
    assert (output.count("False"), output.count("1")) == (2, 2)
