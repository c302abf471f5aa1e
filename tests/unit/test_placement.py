"""How ranks divide a node's GPUs, cores and memory, and what Slurm's variables say of those."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from hpc_ldm import HpcLdmError, machine, slurm
from hpc_ldm.config.schema import TrainSettings
from hpc_ldm.fom.launcher import launched_size
from hpc_ldm.training.distributed import DistributedContext
from hpc_ldm.training.memory import snapshot_budget
from hpc_ldm.training.placement import Resources, deal_gpus, idle_gpus, require_one_gpu_each, thread_count


def rank(node, gpus, allocated=0, cores=(0,)):
    return Resources(node=node, cores=cores, gpus={gpu: i for i, gpu in enumerate(gpus)}, allocated_gpus=allocated)


@given(st.lists(st.tuples(st.integers(1, 4), st.booleans()), min_size=1, max_size=3), st.randoms())
def test_each_rank_gets_its_own_gpu_whether_or_not_slurm_binds_it(nodes, random):
    ranks = [
        rank(f"n{node}", "abcd"[task] if is_bound else "abcd"[:count], count)
        for node, (count, is_bound) in enumerate(nodes)
        for task in range(count)
    ]
    random.shuffle(ranks)
    dealt = deal_gpus(ranks)
    assert len({(one.node, gpu) for one, gpu in zip(ranks, dealt, strict=True) if gpu in one.gpus}) == len(ranks)
    assert idle_gpus(ranks) == {}
    require_one_gpu_each(ranks)


def test_idle_gpus_are_counted_also_where_no_rank_sees_them():
    assert idle_gpus([rank("n1", "abcd"), rank("n2", "a", 4), rank("n2", "b", 4), rank("n3", "a")]) == {
        "n1": 3,
        "n2": 2,
    }


@pytest.mark.parametrize(
    ("ranks", "message"),
    [
        (3 * [rank("n1", "ab")], "3 ranks on n1 would share 2 GPU.*--ntasks-per-node=2"),
        ([rank("n1", "a"), rank("n2", "")], "one on n2 has none that works"),
    ],
)
def test_what_nccl_cannot_join_is_refused(ranks, message):
    with pytest.raises(HpcLdmError, match=message):
        require_one_gpu_each(ranks)


def test_only_ranks_on_the_same_cores_divide_them(monkeypatch):
    ranks = [*3 * [rank("n1", "", cores=range(8))], rank("n2", "", cores=range(8)), rank("n2", "", cores=(8, 9))]
    assert [thread_count(ranks, index) for index in range(5)] == [2, 2, 2, 8, 2]
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "3")
    assert thread_count(ranks, 3) == 3


@pytest.mark.parametrize(
    "variables",
    [
        "SLURM_MEM_PER_NODE=1024",
        "SLURM_MEM_PER_CPU=256 SLURM_CPUS_ON_NODE=1 SLURM_JOB_CPUS_PER_NODE=8(x2),4",
        "SLURM_MEM_PER_GPU=512 SLURM_GPUS_ON_NODE=2",
    ],
)
def test_a_nodes_ranks_share_the_jobs_memory(monkeypatch, variables):
    for variable in [*variables.split(), "LOCAL_WORLD_SIZE=4"]:
        monkeypatch.setenv(*variable.split("="))
    assert machine.usable_memory() == 2**28
    with pytest.raises(HpcLdmError, match=r"0\.25 GiB that this process may use, as one of 4 ranks.*--mem"):
        machine.require_memory(2**28, "It", "Shrink it.")
    context = DistributedContext(torch.device("cpu"))
    assert snapshot_budget(TrainSettings(), context) < 2**27
    assert snapshot_budget(TrainSettings(memory=3), context) == 3 * 2**30


@pytest.mark.parametrize(
    ("hosts", "first"), [("a,b", "a"), ("n[07-09,12],m", "n07"), ("r[2,4]n[1-8]-ib,x[1-2]", "r2n1-ib"), ("g-1", "g-1")]
)
def test_the_first_of_slurms_hosts(hosts, first):
    assert slurm.first_host(hosts) == first


@pytest.mark.parametrize(
    ("variables", "size"),
    [
        ("SLURM_PROCID=0", 4),
        ("", 1),
        ("SLURM_PROCID=0 SLURM_PTY_PORT=1 PMI_SIZE=4", 1),
        ("MPI_LOCALNRANKS=2 PMI_SIZE=2", 2),
    ],
)
def test_a_steps_size_counts_only_for_its_tasks(monkeypatch, variables, size):
    for variable in ["SLURM_STEP_NUM_TASKS=4", *variables.split()]:
        monkeypatch.setenv(*variable.split("="))
    assert launched_size() == size
