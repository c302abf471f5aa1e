"""One trial: an ordinary run in its own folder, through the one training loop."""

import math
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from ray import tune
from torch import distributed
from torch.multiprocessing.spawn import start_processes

from hpc_ldm.config.schema import Config
from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.errors import DivergedError, HpcLdmError
from hpc_ldm.model.storage.model_file import TrainingRecord
from hpc_ldm.search.sweep import Sweep
from hpc_ldm.search.trial_store import Trial
from hpc_ldm.training.distributed import distributed_context
from hpc_ldm.training.train import complete_run


@dataclass(frozen=True)
class TrialRunner:
    """The job that Ray runs for each trial. It starts the trial's other DDP workers itself."""

    sweep: Sweep
    data: Path
    device: str
    home: str | None  # This is the user's home, where Ray's processes were given another.

    def run(self, task: dict[str, Any]) -> None:
        if self.home:
            os.environ["HOME"] = self.home
        try:
            config = self.sweep.trial_config(Trial.model_validate_json(task["trial"]).point)
            folder = Path(task["folder"])
            with self._other_workers(config, folder):
                self._train(config, folder, 0)
            tune.report({"status": "finished", "message": ""})
        except DivergedError as error:
            tune.report({"status": "diverged", "message": str(error).partition(". ")[0] + "."})
        except Exception as error:  # The trial store is where the user looks, and the other trials go on.
            tune.report({"status": "failed", "message": str(error) if isinstance(error, HpcLdmError) else repr(error)})

    def _train(self, config: Config, folder: Path, rank: int) -> None:
        torch.set_num_threads(self.sweep.search.cpus)
        with distributed_context(self._device_of(rank)) as context:
            observe = _report if context.leads else lambda _: None
            complete_run(config, DatasetStore(self.data), folder, context, "auto", observe)

    def _device_of(self, rank: int) -> str:
        return f"cuda:{rank}" if self.device == "cuda" else self.device

    @contextmanager
    def _other_workers(self, config: Config, folder: Path) -> Iterator[None]:
        """This process is rank 0. They meet through a file, so that no store listens on the network."""
        others = self.sweep.search.workers - 1
        if not others:
            yield
            return
        with tempfile.TemporaryDirectory() as meeting:
            group = start_processes(self._follow, (config, folder, meeting), others, join=False)
            try:
                self._join(0, meeting)
                yield
            finally:
                for process in group.processes:
                    process.kill()
                    process.join()
                if distributed.is_initialized():
                    distributed.destroy_process_group()

    def _follow(self, index: int, config: Config, folder: Path, meeting: str) -> None:
        self._join(index + 1, meeting)
        self._train(config, folder, index + 1)

    def _join(self, rank: int, meeting: str) -> None:
        size = self.sweep.search.workers
        library = "nccl" if self.device == "cuda" else "gloo"
        distributed.init_process_group(library, f"file://{meeting}/store", world_size=size, rank=rank)


def _report(record: TrainingRecord) -> None:
    """Ray ends this thread here if the trial is to stop."""
    kept = record.best() or record.history[-1]
    tune.report({"share": record.history[-1].step / (record.train.steps or math.inf), "error": kept.error})
