"""Lists of numbers on the command line."""

import re
from collections.abc import Sequence

import numpy as np

from hpc_ldm.errors import HpcLdmError
from hpc_ldm.importing.file_refs import matching_files
from hpc_ldm.importing.tables import Decimal

_LONGEST_RANGE = 10_000_000


def parse_numbers(flag: str, words: Sequence[str]) -> np.ndarray:
    """Values and FIRST:LAST:COUNT ranges, parted by spaces or commas."""
    parts = [_parse(flag, part) for word in words for part in word.replace(",", " ").split()]
    return np.concatenate([np.empty(0), *parts])


def names_file(word: str) -> bool:
    """Tells a file from numbers. A word that is neither is left to `parse_numbers`, which explains both forms."""
    return bool(re.search(r"[^-+0-9.,:eE\s]", word) and matching_files(word))


def parse_times(words: Sequence[str], decimal: Decimal | None) -> np.ndarray:
    from hpc_ldm.predicting.request import times_in_files

    parts = [times_in_files(word, decimal) if names_file(word) else parse_numbers("--times", [word]) for word in words]
    is_steps = all(map(names_file, words)) and all(len(part) == 1 for part in parts)  # The shell expanded a pattern.
    t = np.concatenate([np.empty(0), *parts])
    return np.sort(t) if is_steps else t


def _parse(flag: str, text: str) -> np.ndarray:
    try:
        if ":" not in text:
            return np.array([float(text)])
        first, last, count = text.split(":")
        ends = (float(first), float(last))
        size = int(count)
    except ValueError:
        file = ", nor a file" if flag == "--times" else ""
        raise HpcLdmError(
            f"{flag}: {text!r} is neither a number nor FIRST:LAST:COUNT, such as 0:30:101{file}."
        ) from None
    if not 2 <= size <= _LONGEST_RANGE:
        raise HpcLdmError(f"{flag}: the COUNT of {text!r} must be from 2 to {_LONGEST_RANGE:,}.")
    return np.linspace(*ends, size)
