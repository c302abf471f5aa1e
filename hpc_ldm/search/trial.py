"""One trial: an ordinary run in its own folder, through the one training loop."""

import math
import os
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch

from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.errors import DivergedError, HpcLdmError
from hpc_ldm.kernels.dispatch import fallbacks
from hpc_ldm.machine import share_memory_among
from hpc_ldm.model.device import find_device
from hpc_ldm.model.storage.model_file import TrainingRecord
from hpc_ldm.search.sweep import Sweep
from hpc_ldm.search.trial_store import Trial
from hpc_ldm.search.workers import Report, reports_of
from hpc_ldm.training.distributed import distributed_context, open_group
from hpc_ldm.training.train import complete_run


@dataclass(frozen=True)
class TrialRunner:
    """The job that Ray runs for each trial. It starts the trial's DDP workers itself."""

    sweep: Sweep
    data: Path
    device: str
    workers_on_node: int  # So many workers of all trials share a node's memory.
    home: str | None  # This is the user's home, where Ray's processes were given another.

    def run(self, task: dict[str, Any], report: Callable[[Report], None]) -> None:
        """Ray ends this thread inside `report` if the trial is to stop."""
        if self.home:
            os.environ["HOME"] = self.home
        share_memory_among(self.workers_on_node)
        if self.sweep.search.workers == 1:
            self._work(task, 0, None, report)
            return
        try:
            with closing(reports_of(partial(self._work, task), self.sweep.search.workers)) as reports:
                for content in reports:
                    report(content)
        except HpcLdmError as error:
            report({"status": "failed", "message": str(error)})

    def _work(self, task: dict[str, Any], rank: int, meeting: str | None, report: Callable[[Report], None]) -> None:
        """Each report lists the kernels that have fallen back, because a trial's own log reaches nobody."""

        def tell(**content: object) -> None:
            report({**content, "warnings": "\n".join(map(str, fallbacks()))})

        def observe(record: TrainingRecord) -> None:
            kept = record.best() or record.history[-1]
            if rank == 0:
                tell(share=record.history[-1].step / (record.train.steps or math.inf), error=kept.error)

        try:
            self._train(task, rank, meeting, observe)
            outcome = ("finished", "")
        except DivergedError as error:
            outcome = ("diverged", str(error).partition(". ")[0] + ".")
        except Exception as error:  # The trial store is where the user looks, and the other trials go on.
            outcome = ("failed", str(error) if isinstance(error, HpcLdmError) else repr(error))
        except SystemExit:
            if not meeting:
                raise
            outcome = ("running", "")  # The job is to stop, and the trial has its checkpoint.
        tell(status=outcome[0], message=outcome[1])

    def _train(
        self, task: dict[str, Any], rank: int, meeting: str | None, observe: Callable[[TrainingRecord], None]
    ) -> None:
        search = self.sweep.search
        config = self.sweep.trial_config(Trial.model_validate_json(task["trial"]).point)
        torch.set_num_threads(search.cpus)
        device = find_device(f"cuda:{rank}" if self.device == "cuda" else self.device)
        if meeting:
            open_group(device, init_method=meeting, rank=rank, world_size=search.workers)
        with distributed_context(device) as context:
            complete_run(config, DatasetStore(self.data), Path(task["folder"]), context, "auto", observe)
