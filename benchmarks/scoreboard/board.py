"""Runs the cases, and keeps each one's data, model and results in a folder of its own."""

import json
import logging
import shutil
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch

import hpc_ldm
from benchmarks.accuracy.short_runs import Lab
from benchmarks.scoreboard.cases import Case
from benchmarks.scoreboard.measures import Errors, Predictor
from benchmarks.scoreboard.peers import best_on_validation
from benchmarks.scoreboard.simulations import Task
from hpc_ldm.config.loading import load_config
from hpc_ldm.files import write_atomically
from hpc_ldm.model.storage.model_file import read_model

log = logging.getLogger("hpc_ldm.scoreboard")

OURS = "ours"
Result = dict[str, Any]


@dataclass(frozen=True)
class Board:
    """The folders of a pass. Whatever is in them already is kept."""

    out: Path
    paper_data: Path
    published: Path | None = None
    settings: Sequence[str] = ()  # These overrides go to our training.

    def task(self, name: str, case: Case) -> Task | None:
        """Makes the case's datasets if they are not there. A published case without its files has none."""
        folder = self.out / name
        if case.simulate is None:
            return Task(Lab(self.paper_data, self.out).dataset(name), test_split="interp")
        if not (folder / "data").exists():
            files = [self.published / case.file] if case.file and self.published else []
            if case.file and not (files and files[0].exists()):
                log.warning("%s is passed over: name a folder that holds %s with PUBLISHED=FOLDER.", name, case.file)
                return None
            case.simulate(*files).write(folder)
        return Task(folder / "data", folder / "truth")

    def run(self, name: str, case: Case, methods: Sequence[str]) -> None:
        """Fits and measures those of the methods that have no result yet."""
        missing = [method for method in methods if method not in self.results(name, case)]
        if not missing or not (task := self.task(name, case)):
            return
        for method in missing:
            log.info("%s: %s", name, method)
            fit = self._train if method == OURS else partial(_fit_peer, partial(best_on_validation, case.peers[method]))
            result, predict = fit(task, self.out / name / OURS)
            errors = Errors.of(predict, task)
            result |= {"figures": case.measure(errors), "growth": errors.growth() if case.is_predictable else None}
            write_atomically(self._result_path(name, method), json.dumps(result, indent=1).encode())

    def results(self, name: str, case: Case) -> dict[str, Result]:
        paths = {method: self._result_path(name, method) for method in (OURS, *case.peers)}
        return {method: json.loads(path.read_text()) for method, path in paths.items() if path.exists()}

    def forget_ours(self, name: str) -> None:
        self._result_path(name, OURS).unlink(missing_ok=True)
        shutil.rmtree(self.out / name / OURS, ignore_errors=True)

    def _result_path(self, name: str, method: str) -> Path:
        return self.out / name / f"{method.replace(' + ', '-')}.json"

    def _train(self, task: Task, folder: Path) -> tuple[Result, Predictor]:
        model = hpc_ldm.train(task.data, folder, load_config(None, self.settings), device="cpu")
        seconds = read_model(folder).record.history[-1].seconds
        return {
            "settings": " ".join(self.settings),
            "seconds": seconds,
            "threads": torch.get_num_threads(),
        }, model.predict


def _fit_peer(choose: Callable[[Task], tuple[str, Predictor]], task: Task, _: Path) -> tuple[Result, Predictor]:
    started = time.monotonic()
    settings, predict = choose(task)
    return {"settings": settings, "seconds": time.monotonic() - started}, predict
