"""Which GPU and how many cores each rank gets. Every rank works it out from what all of them can see."""

import os
import socket
from collections import Counter, defaultdict
from collections.abc import Sequence

import torch

from hpc_ldm import slurm
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.machine import usable_cores
from hpc_ldm.records import Record


class Resources(Record):
    """What one process may use."""

    node: str
    cores: tuple[int, ...]
    # Each GPU's UUID maps to its index here. A task that Slurm has bound to a GPU calls it 0, whichever it is.
    gpus: dict[str, int]
    allocated_gpus: int  # Slurm has given the step this many on the node.

    @staticmethod
    def of_this_process(device: torch.device) -> "Resources":
        indices = range(torch.cuda.device_count()) if device.index is None else [device.index]
        usable = indices if device.type == "cuda" else []
        return Resources(
            node=node_name(),
            cores=tuple(usable_cores()),
            gpus={str(torch.cuda.get_device_properties(index).uuid): index for index in usable},
            allocated_gpus=slurm.gpus_on_node(),
        )


def node_name() -> str:
    return os.environ.get("SLURMD_NODENAME") or socket.gethostname()


def deal_gpus(ranks: Sequence[Resources]) -> list[str | None]:
    """Gives each rank in turn the least used GPU that it sees, or None if it sees none."""
    users_on: dict[str, Counter[str | None]] = defaultdict(Counter)
    dealt = []
    for rank in ranks:
        users = users_on[rank.node]
        gpu = min(rank.gpus, key=users.__getitem__, default=None)
        users[gpu] += 1
        dealt.append(gpu)
    return dealt


def require_one_gpu_each(ranks: Sequence[Resources]) -> None:
    """NCCL needs a GPU of its own for every rank, and gloo needs all ranks on the CPUs."""
    dealt = deal_gpus(ranks)
    if not any(dealt):
        return
    if without := sorted({rank.node for rank in ranks if not rank.gpus}):
        raise HpcLdmError(
            f"Some ranks have a GPU, but one on {', '.join(without)} has none that works. "
            "`hpc-ldm doctor` there names the cause. Leave that node out, or give --device cpu."
        )
    for node, count in Counter(rank.node for rank in ranks).items():
        used = {gpu for rank, gpu in zip(ranks, dealt, strict=True) if rank.node == node}
        if len(used) < count:
            raise HpcLdmError(
                f"{count} ranks on {node} would share {len(used)} GPU(s). Name none in --device, and start one rank "
                f"for each, as with srun --ntasks-per-node={len(used)} or torchrun --nproc-per-node={len(used)}."
            )


def idle_gpus(ranks: Sequence[Resources]) -> dict[str, int]:
    """Counts the GPUs that no rank takes, on each node that has such."""
    dealt = deal_gpus(ranks)
    idle = {}
    for node in dict.fromkeys(rank.node for rank in ranks):
        here = [index for index, rank in enumerate(ranks) if rank.node == node]
        seen = {gpu for index in here for gpu in ranks[index].gpus}
        idle[node] = max(len(seen), ranks[here[0]].allocated_gpus) - len({dealt[index] for index in here} - {None})
    return {node: count for node, count in idle.items() if count}


def thread_count(ranks: Sequence[Resources], rank: int) -> int:
    """Divides the cores among the ranks that may run on the same ones."""
    own = ranks[rank]
    sharing = sum(other.node == own.node and other.cores == own.cores for other in ranks)
    return max(1, min(len(own.cores) // sharing, slurm.cores_of_task() or len(own.cores)))
