"""A sweep's state: plain JSON, so that it survives any kill and nothing is unpickled to resume it."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from hpc_ldm.claims import is_vacant
from hpc_ldm.config.resuming import SettingsComparison, flat_settings
from hpc_ldm.config.schema import Config, SettingsOrigin
from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.survey import holds_same_data, survey
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.files import any_of, remove_partial_files
from hpc_ldm.records import VersionedRecord
from hpc_ldm.search.sweep import Choice, Point, Range, SearchSettings, Sweep

Status = Literal["running", "finished", "stopped", "diverged", "failed"]
_HEADER_NAME = "sweep.json"
_TRIAL_NAMES = r"[0-9]{4,}\.json"
# These shape a sweep's result. The other search settings describe the machine that it runs on today.
_KEPT_SEARCH_SETTINGS = {"trials", "seed", "grace", "reduction"}


class Trial(VersionedRecord):
    """One point of a sweep, and how far its run has come."""

    FORMAT = "trial"

    number: int
    point: Point
    status: Status = "running"
    # Each entry is the share of its steps, and the best validation error so far.
    history: tuple[tuple[float, float], ...] = ()
    message: str = ""

    @property
    def error(self) -> float | None:
        return self.history[-1][1] if self.history else None

    @property
    def is_over(self) -> bool:
        """A failure need not be the settings' fault, so it is tried again."""
        return self.status not in ("running", "failed")


class SweepHeader(VersionedRecord):
    """What a sweep began with, and the fingerprint of its dataset."""

    FORMAT = "sweep"

    dataset: str
    dataset_values: str | None  # This is the survey's digest. Format version 1 had none.
    config: Config
    origin: SettingsOrigin | None
    search: SearchSettings
    space: dict[str, Range | Choice]
    points: list[Point]


class TrialStore:
    """A sweep's folder: its header, and a record for each trial. `sweep` has the settings that it began with."""

    def __init__(self, folder: Path, sweep: Sweep, store: DatasetStore) -> None:
        """Refuses a folder that holds anything but this sweep."""
        self._folder = folder / "trials"
        remove_partial_files(folder, any_of(_HEADER_NAME))
        remove_partial_files(self._folder, _TRIAL_NAMES)
        header = _open_header(folder, sweep, store)
        self.sweep = replace(sweep, config=header.config, search=header.search)
        files = (file for file in sorted(self._folder.glob("*.json")) if re.fullmatch(_TRIAL_NAMES, file.name))
        trials = map(Trial.read_file, files)
        self.trials = {trial.number: trial for trial in trials}

    def is_complete(self) -> bool:
        return not self.trials_to_add() and all(trial.is_over for trial in self.trials.values())

    def trials_to_add(self) -> int:
        return self.sweep.trials_to_add([trial.point for trial in self.trials.values()])

    def run_folder(self, number: int) -> Path:
        return self._folder / f"{number:04d}"

    def write(self, trial: Trial, **changes: Any) -> None:
        trial = trial.model_copy(update=changes)
        self.trials[trial.number] = trial
        trial.write_file(self.run_folder(trial.number).with_suffix(".json"))


def _open_header(folder: Path, sweep: Sweep, store: DatasetStore) -> SweepHeader:
    """Writes a new sweep's header, or reads the stored one. A command may state other [search] settings."""
    path = folder / _HEADER_NAME
    stored = SweepHeader.read_file(path) if path.exists() else None
    if stored:
        _check_same(stored, sweep, store, folder)
        kept = stored.search.model_dump(include=_KEPT_SEARCH_SETTINGS - sweep.search.model_fields_set)
        header = stored.model_copy(update={"search": sweep.search.model_copy(update=kept)})
    elif not is_vacant(folder):
        raise HpcLdmError(f"{folder} is neither empty nor a sweep. Choose another --out.")
    else:
        header = SweepHeader(
            dataset=store.manifest.fingerprint(),
            dataset_values=survey(store).digest,
            config=sweep.config,
            origin=sweep.config.origin,
            search=sweep.search,
            space=dict(sweep.space),
            points=list(sweep.points),
        )
    if header != stored:
        header.write_file(path)
    return header


def _check_same(stored: SweepHeader, sweep: Sweep, store: DatasetStore, folder: Path) -> None:
    comparison = SettingsComparison(flat_settings(stored.config), stored.origin, sweep.config, sweep.config.origin)
    changes = comparison.conflicts()
    asked = {"space": dict(sweep.space), "points": list(sweep.points)}
    changes += [f"its {name} changed" for name, value in asked.items() if getattr(stored, name) != value]
    if not holds_same_data(store, stored.dataset, stored.dataset_values):
        changes.append("its dataset changed")
    if changes:
        raise HpcLdmError(
            f"{folder} holds another sweep: {'; '.join(changes)}. State what it had, or choose another --out."
        )
    comparison.warn_of_kept(folder)
