"""The errors that users are meant to see."""

from collections.abc import Iterable
from difflib import get_close_matches


class HpcLdmError(ValueError):
    """Something that the user can put right. The message names the cause and the remedy."""


class DamagedFileError(HpcLdmError):
    """A file that is not as it was written."""


class DivergedError(HpcLdmError):
    """Training that the same settings would only repeat."""


class SharedError(HpcLdmError):
    """An error that every rank raises, so that only the first needs to print it."""


class TooLargeError(HpcLdmError):
    """Work that an estimate shows not to fit in memory."""


def suggestion(word: str, choices: Iterable[str]) -> str:
    options = sorted(choices)
    close = get_close_matches(word, options, n=1)
    return f"Did you mean {close[0]!r}?" if close else f"Choose from: {', '.join(options)}."
