"""The start and the end of a command's ranks, under torchrun, srun or mpiexec."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import distributed

from hpc_ldm.machine import share_memory_among
from hpc_ldm.model.device import find_device
from hpc_ldm.training.distributed import process_group
from hpc_ldm.training.failure import ending_together
from hpc_ldm.training.placement import Resources, deal_gpus, idle_gpus, require_one_gpu_each, thread_count
from hpc_ldm.training.rendezvous import Rendezvous, meet

log = logging.getLogger(__name__)


@contextmanager
def launched_ranks(device_name: str, work: str, **options: Any) -> Iterator[torch.device]:
    """Yields this process's device, inside a process group of the launcher's tasks.

    `work` names what the task is to do, such as its run's folder. Tasks that differ in it each work alone.
    The options are those of `init_process_group`.
    """
    rendezvous = meet()
    if not rendezvous:
        yield lone_device(device_name)
        return
    with ending_together(rendezvous):
        device, ranks = _take_place(rendezvous, device_name)
        if len(set(_gather(rendezvous, "work", ascii(work)))) == 1:
            require_one_gpu_each(ranks)
            store = distributed.PrefixStore("group", rendezvous.store)
            with process_group(device, store=store, rank=rendezvous.rank, world_size=rendezvous.size, **options):
                yield device
            return
    log.info("The %d tasks have different folders, so each trains alone.", rendezvous.size)
    yield device


def lone_device(name: str) -> torch.device:
    """Finds the device of a process without peers. Only in a Slurm job are the other GPUs its own to leave idle."""
    device = find_device(name)
    if "SLURM_JOB_ID" in os.environ:
        _warn_of_idle_gpus([Resources.of_this_process(device)], name)
    return device


def _take_place(rendezvous: Rendezvous, device_name: str) -> tuple[torch.device, list[Resources]]:
    device = find_device(device_name, tries=False)
    own = Resources.of_this_process(device)
    ranks = [Resources.model_validate_json(text) for text in _gather(rendezvous, "resources", own.model_dump_json())]
    _warn_of_idle_gpus(ranks, device_name)
    share_memory_among(sum(other.node == own.node for other in ranks))
    if "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(min(torch.get_num_threads(), thread_count(ranks, rendezvous.rank)))
    gpu = deal_gpus(ranks)[rendezvous.rank]
    return find_device(f"cuda:{own.gpus[gpu]}") if gpu else device, ranks


def _gather(rendezvous: Rendezvous, topic: str, text: str) -> list[bytes]:
    rendezvous.store.set(f"{topic}-{rendezvous.rank}", text)
    return rendezvous.store.multi_get([f"{topic}-{rank}" for rank in range(rendezvous.size)])


def _warn_of_idle_gpus(ranks: list[Resources], device_name: str) -> None:
    """A fall back to the CPU has its own warning, and whoever names one device knows of the others."""
    if device_name in ("auto", "cuda") and ranks[0].gpus and (idle := idle_gpus(ranks)):
        log.warning(
            "GPUs stay idle: %s. Start one rank for each, as jobs/train.slurm does.",
            ", ".join(f"{count} on {node}" for node, count in idle.items()),
        )
