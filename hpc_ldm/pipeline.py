"""`run`: from a config to a report."""

from pathlib import Path
from typing import Any

from hpc_ldm.config.schema import Config
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.evaluation.evaluate import evaluate
from hpc_ldm.evaluation.report_folder import current_metrics, require_no_foreign_report
from hpc_ldm.fom.generate import generate_dataset
from hpc_ldm.fom.launcher import launched_size
from hpc_ldm.machine import core_count
from hpc_ldm.model.storage.location import MODEL_NAME
from hpc_ldm.training.launch import lone_device
from hpc_ldm.training.rendezvous import world_size
from hpc_ldm.training.train import train


def run_all(
    config: Config, out: Path, library: str | None, device: str, backend: str, *, skips_failed: bool, keeps_shards: bool
) -> dict[str, Any]:
    if launched_size() > 1 or world_size() > 1:
        raise HpcLdmError(
            "`run` is one process, but a launcher or the variable WORLD_SIZE says that there are several. "
            "Start `generate` and then `train` under the launcher, or `run` without it."
        )
    lone_device(device)
    data = out / "data"
    report = out / "report"
    require_no_foreign_report(report)
    generate_dataset(config, data, library, core_count(), skips_failed=skips_failed, keeps_shards=keeps_shards)
    train(data, out, config, device=device, backend=backend)
    return current_metrics(out / MODEL_NAME, report) or evaluate(out, data, report, device=device, backend=backend)
