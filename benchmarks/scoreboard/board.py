"""Runs the cases, and keeps each one's data, model and results in a folder of its own."""

import json
import logging
import shutil
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

import hpc_ldm
from benchmarks.accuracy.short_runs import Lab
from benchmarks.scoreboard.cases import Case
from benchmarks.scoreboard.measures import Errors, Predictor
from benchmarks.scoreboard.peers import Peer, best_on_validation
from benchmarks.scoreboard.simulations import Task
from hpc_ldm.config.loading import load_config
from hpc_ldm.files import write_atomically
from hpc_ldm.model.storage.model_file import read_model

log = logging.getLogger("hpc_ldm.scoreboard")

OURS = "ours"
_QUICK_SECONDS = 180  # A case that we train sooner than this is trained with several seeds.
_SEEDS = 3
Result = dict[str, Any]


@dataclass(frozen=True)
class Board:
    """The folders of a pass. Whatever is in them already is kept."""

    out: Path
    paper_data: Path
    published: Path | None = None
    settings: Sequence[str] = ()  # These overrides go to our training.

    def task(self, name: str, case: Case, split: int = 0) -> Task | None:
        """Makes the case's datasets if they are not there. A published case without its files has none."""
        folder = self.out / name / (f"split-{split}" if split else "")
        if case.simulate is None:
            return Task(Lab(self.paper_data, self.out).dataset(name), test_split="interp")
        if not (folder / "data").exists():
            files = [self.published / case.file] if case.file and self.published else []
            if case.file and not (files and files[0].exists()):
                log.warning("%s is passed over: name a folder that holds %s with PUBLISHED=FOLDER.", name, case.file)
                return None
            simulations = case.simulate(*files)
            hold_out = replace(simulations.hold_out, seed=simulations.hold_out.seed + split)
            replace(simulations, hold_out=hold_out).write(folder)
        return Task(folder / "data", folder / "truth")

    def run(self, name: str, case: Case, methods: Sequence[str]) -> None:
        """Fits and measures those of the methods that have no result yet, on each of the case's splits."""
        missing = [method for method in methods if method not in self.results(name, case)]
        tasks = [task for split in range(case.splits) if missing and (task := self.task(name, case, split))]
        for method in missing if len(tasks) == case.splits else ():
            log.info("%s: %s", name, method)
            each = [self._measured(name, case, method, task, repeat) for repeat, task in enumerate(tasks)]
            if method == OURS and case.splits == 1 and each[0]["seconds"] < _QUICK_SECONDS and not self.settings:
                each += [self._measured(name, case, method, tasks[0], repeat) for repeat in range(1, _SEEDS)]
            write_atomically(self._result_path(name, method), json.dumps(_medians(each), indent=1).encode())

    def results(self, name: str, case: Case) -> dict[str, Result]:
        paths = {method: self._result_path(name, method) for method in (OURS, *case.peers)}
        return {method: json.loads(path.read_text()) for method, path in paths.items() if path.exists()}

    def forget_ours(self, name: str) -> None:
        self._result_path(name, OURS).unlink(missing_ok=True)
        for folder in (self.out / name).glob(f"{OURS}*"):
            shutil.rmtree(folder)

    def _measured(self, name: str, case: Case, method: str, task: Task, repeat: int) -> Result:
        """Our training takes the repeat's number as its seed."""
        if method == OURS:
            folder = self.out / name / (f"{OURS}-{repeat}" if repeat else OURS)
            result, predict = self._train(task, folder, [f"train.seed={repeat}", *case.settings])
        else:
            result, predict = _fit_peer(case.peers[method], task)
        errors = Errors.of(predict, task)
        return result | {"figures": case.measure(errors), "growth": errors.growth() if case.is_predictable else None}

    def _result_path(self, name: str, method: str) -> Path:
        return self.out / name / f"{method.replace(' + ', '-')}.json"

    def _train(self, task: Task, folder: Path, settings: list[str]) -> tuple[Result, Predictor]:
        model = hpc_ldm.train(task.data, folder, load_config(None, [*settings, *self.settings]), device="cpu")
        record = read_model(folder).record
        return {
            "settings": " ".join(self.settings),
            "kind": record.spec.settings.kind,
            "seconds": record.history[-1].seconds,
            "threads": torch.get_num_threads(),
        }, model.predict


def _fit_peer(peer: Peer, task: Task) -> tuple[Result, Predictor]:
    started = time.monotonic()
    settings, predict = best_on_validation(peer, task)
    return {"settings": settings, "seconds": time.monotonic() - started}, predict


def _medians(each: list[Result]) -> Result:
    """A figure that is not a number counts as the worst."""
    keys = [key for key in ("figures", "growth", "seconds") if each[0][key] is not None]
    values = (np.nan_to_num([one[key] for one in each], nan=np.inf, posinf=np.inf) for key in keys)
    return each[0] | {key: np.median(its, 0).tolist() for key, its in zip(keys, values, strict=True)} | {"each": each}
