"""Checks each rank by itself, then all together, and then times a step. The script looks for " FAILED: " in this."""

import logging
import os
import sys
from collections.abc import Callable
from datetime import timedelta
from functools import partial

from cyclopts import App

from hpc_ldm.checking import ranks, step_times
from hpc_ldm.checking.advice import advice
from hpc_ldm.cli.arguments import ConfigName, Data, Device, Overrides
from hpc_ldm.cli.printing import print_table, start_logging
from hpc_ldm.config.loading import load_config
from hpc_ldm.doctor import Verdict, attempt, cpu_kernels
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.training.distributed import distributed_context
from hpc_ldm.training.launch import launched_ranks
from hpc_ldm.training.placement import node_name

log = logging.getLogger("hpc_ldm.checking")
app = App(name="jobs/check.slurm")

_PATIENCE = timedelta(seconds=90)


@app.default
def check(
    config: ConfigName | None = None, /, *, data: Data | None = None, overrides: Overrides = (), device: Device = "cpu"
) -> None:
    if config and not data:
        raise HpcLdmError(f"Timing {config} needs its dataset. Give that too, or neither.")
    settings = load_config(config if data else "burgers", overrides)
    failures = []

    def report(who: str, subject: str, test: Callable[[], Verdict], prints: bool = True) -> None:
        status, detail = attempt(test)
        failures.append(status == "FAILED")
        if prints or status == "FAILED":
            sys.stdout.write(f"{who}{subject} {status}: {detail}\n")
            sys.stdout.flush()

    # Without a GPU that works, the other checks still run on the CPUs.
    usable = "auto" if device == "cuda" else device
    with launched_ranks(usable, "check", timeout=_PATIENCE) as own, distributed_context(own) as context:
        # These need no other rank, so they show even if the network does not work.
        who = f"{node_name()}, rank {context.rank}: "
        report(who, "device", partial(ranks.device, device, own))
        report(who, "CPU kernels", cpu_kernels)
        if own.type == "cuda":
            report(who, "GPU kernel", partial(ranks.gpu_kernel, own))
        report("", "all-reduce", partial(ranks.all_reduce, context), context.leads)
        report("", "shared folder", partial(ranks.shared_folder, context), context.leads)
        has_failed = any(context.on_each(lambda: any(failures)))
        times = step_times.measure(settings, data, context)
        if context.leads:
            rows, sentences = advice(times, "GPU" if own.type == "cuda" else "rank")
            print(f"\nA step of {config or data or 'burgers'} on {own.type}:")
            print_table(rows)
            print("Put right what failed, and run this again for advice." if has_failed else sentences, flush=True)


if __name__ == "__main__":
    start_logging(os.environ.get("RANK", "0") == "0")
    try:
        app()
    except HpcLdmError as error:
        log.error("%s", error)
        raise SystemExit(2) from None
