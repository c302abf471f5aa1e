"""A sweep's result: the ranked table and the best config."""

import csv
import io
import math
from collections.abc import Iterable
from pathlib import Path

from hpc_ldm.config.sealing import is_unedited, sealed_toml
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.files import any_of, remove_partial_files, require_replaceable, write_atomically
from hpc_ldm.search.sweep import Sweep, describe_value
from hpc_ldm.search.trial_store import Trial

BEST_NAME = "best.toml"
TABLE_NAME = "trials.csv"


def prepare_ranking(folder: Path) -> None:
    """Refuses to go on where the ranking would replace a file of the user's."""

    def is_best(path: Path) -> bool:
        text = path.read_bytes()
        return is_unedited(text) or text.startswith(b"format_version = 1\n")  # That version had no checksum.

    remove_partial_files(folder, any_of(BEST_NAME, TABLE_NAME))
    require_replaceable(folder / BEST_NAME, is_best, "as this sweep wrote it")
    require_replaceable(folder / TABLE_NAME, lambda path: path.read_bytes().startswith(b"trial,status,"), "a sweep's")


def write_ranking(folder: Path, sweep: Sweep, trials: Iterable[Trial]) -> list[list[str]]:
    """Returns the table. Finished trials come first: an error from part of a schedule does not compare with theirs."""
    order = {"finished": 0, "stopped": 1}
    ranked = sorted(trials, key=lambda t: (order.get(t.status, 2), math.inf if t.error is None else t.error, t.number))
    names = list(dict.fromkeys(name for trial in ranked for name in trial.point))
    rows = [["trial", "status", "share of steps", "validation error", *names]]
    for trial in ranked:
        reached = [f"{trial.history[-1][0]:.2f}", f"{trial.error:.3e}"] if trial.history else ["", ""]
        values = (describe_value(trial.point.get(name, "")) for name in names)
        rows.append([str(trial.number), trial.status, *reached, *values])
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    write_atomically(folder / TABLE_NAME, text.getvalue())
    if ranked[0].status != "finished":
        reason = next((f"Trial {trial.number}: {trial.message}" for trial in ranked if trial.message), "")
        raise HpcLdmError(f"No trial finished, so there is no {BEST_NAME}. {reason}")
    write_atomically(folder / BEST_NAME, sealed_toml(sweep.config_at(ranked[0].point)))
    return rows
