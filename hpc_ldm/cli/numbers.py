"""Lists of numbers on the command line."""

from collections.abc import Sequence

import numpy as np

from hpc_ldm.errors import HpcLdmError

_LONGEST_RANGE = 10_000_000


def parse_numbers(flag: str, words: Sequence[str]) -> np.ndarray:
    """Values and FIRST:LAST:COUNT ranges, parted by spaces or commas."""
    parts = [_parse(flag, part) for word in words for part in word.replace(",", " ").split()]
    return np.concatenate([np.empty(0), *parts])


def _parse(flag: str, text: str) -> np.ndarray:
    try:
        if ":" not in text:
            return np.array([float(text)])
        first, last, count = text.split(":")
        ends = (float(first), float(last))
        size = int(count)
    except ValueError:
        raise HpcLdmError(f"{flag}: {text!r} is neither a number nor FIRST:LAST:COUNT, such as 0:30:101.") from None
    if not 2 <= size <= _LONGEST_RANGE:
        raise HpcLdmError(f"{flag}: the COUNT of {text!r} must be from 2 to {_LONGEST_RANGE:,}.")
    return np.linspace(*ends, size)
