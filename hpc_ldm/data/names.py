"""The names of fields and parameters."""

import unicodedata
from collections import Counter
from collections.abc import Sequence

from hpc_ldm.errors import HpcLdmError

_STEMS = {"fields": "u", "parameters": "mu"}
_LONGEST = 200


def numbered(stem: str, count: int) -> tuple[str, ...]:
    return (stem,) if count == 1 else tuple(f"{stem}{index + 1}" for index in range(count))


def names_for(kind: str, given: Sequence[str] | None, count: int) -> tuple[str, ...]:
    if given is None:
        return numbered(_STEMS[kind], count)
    if isinstance(given, str) or len(given) != count:
        raise HpcLdmError(f"There are {count} {kind}, but their names are {given!r}. Give a list with one for each.")
    for name, uses in Counter(given).items():
        # XML cannot hold control characters, and a terminal would obey them.
        is_text = isinstance(name, str) and not any(unicodedata.category(c) in ("Cc", "Cs") for c in name)
        if not is_text or not 0 < len(name) <= _LONGEST:
            raise HpcLdmError(f"{name!r:.80} cannot name {kind}. Give one line of 1 to {_LONGEST} characters.")
        if uses > 1:
            raise HpcLdmError(f"{uses} {kind} are named {name!r}. Give each a name of its own.")
    return tuple(map(str, given))
