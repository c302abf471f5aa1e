"""A suggestion as a CSV file: a header of names and rows of numbers, so that any program reads it."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hpc_ldm.errors import HpcLdmError
from hpc_ldm.files import any_of, remove_partial_files, require_replaceable, write_atomically

_PLAIN_NAME = re.compile(r"[^\W\d]\w*")
# No common writer gives twelve digits, so they tell our file from the user's own table of parameters.
_NUMBER = r"-?\d\.\d{11}e[-+]\d+"
_LARGEST_FILE = 2**24


def prepare_table(out: Path, names: Sequence[str]) -> None:
    """Refuses to replace anything but an earlier suggestion of the same parameters."""

    def is_suggestion(path: Path) -> bool:
        pattern = rf"{re.escape(_header(names))}\n({_NUMBER}[,\n])+".encode()
        return path.stat().st_size <= _LARGEST_FILE and bool(re.fullmatch(pattern, path.read_bytes()))

    if out.suffix != ".csv":
        raise HpcLdmError(f"--out {out} must end in .csv.")
    require_replaceable(out, is_suggestion, "an earlier suggestion")
    remove_partial_files(out.resolve().parent, any_of(out.resolve().name))


def write_table(out: Path, names: Sequence[str], mu: np.ndarray) -> None:
    rows = (",".join(f"{value:.11e}" for value in row) for row in mu)
    write_atomically(out, "\n".join([_header(names), *rows, ""]))


def _header(names: Sequence[str]) -> str:
    return ",".join(map(_cell, names))


def _cell(name: str) -> str:
    """A space keeps a spreadsheet from taking a name for a formula, and our reader drops it."""
    if _PLAIN_NAME.fullmatch(name):
        return name
    text = f" {name}" if name.startswith(("=", "+", "-", "@")) else name
    return '"{}"'.format(text.replace('"', '""'))
