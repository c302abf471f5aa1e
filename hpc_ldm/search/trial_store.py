"""A sweep's state: plain JSON, so that it survives any kill and nothing is unpickled to resume it."""

from pathlib import Path
from typing import Any, Literal

from hpc_ldm.claims import CLAIM_PATTERN
from hpc_ldm.config.schema import Config, differences
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.files import Record, parse_record, remove_partial_files, write_atomically
from hpc_ldm.search.sweep import Choice, Point, Range, Sweep

Status = Literal["running", "finished", "stopped", "diverged", "failed"]
_HEADER_NAME = "sweep.json"


class Trial(Record):
    format_version: int = 1
    number: int
    point: Point
    status: Status = "running"
    history: tuple[tuple[float, float], ...] = ()  # the share of its steps, and the best validation error so far
    message: str = ""

    @property
    def error(self) -> float | None:
        return self.history[-1][1] if self.history else None

    @property
    def is_over(self) -> bool:
        """A failure need not be the settings' fault, so it is tried again."""
        return self.status not in ("running", "failed")


class _Header(Record):
    format_version: int = 1
    dataset: str
    config: Config
    space: dict[str, Range | Choice]
    points: list[Point]


class TrialStore:
    def __init__(self, folder: Path, sweep: Sweep, dataset: str) -> None:
        """Refuses a folder that holds anything but this sweep."""
        self._folder, self._size, path = folder / "trials", sweep.size, folder / _HEADER_NAME
        header = _Header(dataset=dataset, config=sweep.config, space=dict(sweep.space), points=list(sweep.points))
        remove_partial_files(folder)
        remove_partial_files(self._folder)
        if path.exists():
            _check_same(parse_record(_Header, path.read_bytes(), path), header, folder)
        elif any(not entry.match(CLAIM_PATTERN) for entry in folder.iterdir()):
            raise HpcLdmError(f"{folder} is neither empty nor a sweep. Choose another --out.")
        else:
            write_atomically(path, header.model_dump_json(indent=1))
        trials = (parse_record(Trial, file.read_bytes(), file) for file in sorted(self._folder.glob("*.json")))
        self.trials = {trial.number: trial for trial in trials}

    def is_complete(self) -> bool:
        return len(self.trials) >= self._size and all(trial.is_over for trial in self.trials.values())

    def run_folder(self, number: int) -> Path:
        return self._folder / f"{number:04d}"

    def write(self, trial: Trial, **changes: Any) -> None:
        self.trials[trial.number] = trial = trial.model_copy(update=changes)
        write_atomically(self.run_folder(trial.number).with_suffix(".json"), trial.model_dump_json(indent=1))


def _check_same(before: _Header, now: _Header, folder: Path) -> None:
    changes = differences(before.config, now.config)
    changes += [
        f"its {name} changed" for name in ("dataset", "space", "points") if getattr(before, name) != getattr(now, name)
    ]
    if changes:
        raise HpcLdmError(f"{folder} holds another sweep: {'; '.join(changes)}. Choose another --out.")
