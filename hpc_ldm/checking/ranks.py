"""The checks of a job's ranks: their devices, their network and their folder."""

import secrets
import shutil
import time
from contextlib import suppress
from pathlib import Path

import torch

from hpc_ldm.doctor import Verdict, triton_fault
from hpc_ldm.files import refresh_listing, write_atomically
from hpc_ldm.machine import core_count, usable_memory
from hpc_ldm.model.device import gpu_fault
from hpc_ldm.training.distributed import DistributedContext
from hpc_ldm.training.placement import node_name

_SUMMED = 2**18  # A preset's gradient has about this many numbers.
_ROUNDS = 20


def device(wanted: str, found: torch.device) -> Verdict:
    if wanted != "cpu" and found.type == "cpu":
        return "FAILED", gpu_fault(torch.device(wanted)) or "the GPU failed its first kernel, and has passed a second"
    name = f"{found}, {torch.cuda.get_device_name(found)}" if found.type == "cuda" else "the CPU"
    threads = f"{torch.get_num_threads()} thread(s) on {core_count()} core(s)"
    return "ok", f"{name}, {threads}, {usable_memory() / 2**30:.1f} GiB of the node's memory"


def gpu_kernel(found: torch.device) -> Verdict:
    if fault := triton_fault([found]):
        return "FAILED", f"the slower PyTorch reference would run, because {fault}"
    return "ok", "Triton agrees with the reference, in values and gradients"


def all_reduce(context: DistributedContext) -> Verdict:
    if context.size == 1:
        return "absent", "the job has one rank. Ask for two nodes to check the network"
    pattern = torch.arange(_SUMMED, device=context.device) % 7.0
    own = pattern * (context.rank + 1)
    is_right = torch.equal(context.sum(own), pattern * (context.size * (context.size + 1) // 2))
    started = time.perf_counter()
    for _ in range(_ROUNDS):
        context.sum(own)[0].item()
    milliseconds = 1e3 * (time.perf_counter() - started) / _ROUNDS
    library = torch.distributed.get_backend()
    if not is_right:
        return "FAILED", f"{library} gives a wrong sum on {node_name()}. Tell the site's staff"
    return "ok", f"{library} adds 1 MiB over {context.size} ranks in {milliseconds:.2f} ms"


def shared_folder(context: DistributedContext) -> Verdict:
    """Each rank writes a file as a checkpoint is written, and reads everyone's."""
    folder = Path.cwd() / context.on_leader(lambda: f".hpc-ldm-check-{secrets.token_hex(4)}")

    def unseen() -> str | None:
        refresh_listing(folder)
        with suppress(OSError):
            if all((folder / str(rank)).read_text() == str(rank) for rank in range(context.size)):
                return None
        return node_name()

    try:
        context.on_each(lambda: write_atomically(folder / str(context.rank), str(context.rank)))
        blind = sorted(set(filter(None, context.on_each(unseen))))
    finally:
        shutil.rmtree(folder, ignore_errors=True)
    if blind:
        return (
            "FAILED",
            f"{', '.join(blind)} cannot read what others write in {Path.cwd()}. Submit from a shared folder",
        )
    return "ok", f"every rank reads what the others write in {Path.cwd()}"
