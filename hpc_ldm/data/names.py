"""The names of fields, parameters and inputs."""

import logging
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

from hpc_ldm.errors import HpcLdmError

log = logging.getLogger(__name__)

_STEMS = {"fields": "u", "parameters": "mu", "inputs": "input"}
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


def describe_run(label: str, names: Sequence[str], mu: Iterable[float]) -> str:
    """Adds a run's parameters to its label, since users know their runs by those."""
    values = ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, mu, strict=True))
    return f"{label} ({values})" if values else label


def order_by_name(
    kind: str, wanted: Sequence[str], found: Sequence[str], where: object, whose: str = "the model takes"
) -> list[int]:
    """Finds where each of a model's fields or parameters is among as many of the data's.

    Names that have nothing in common say nothing of the order, so it is kept, with a warning.
    """
    for spelling in (str, str.casefold):
        ours, theirs = ([spelling(name) for name in names] for names in (wanted, found))
        if set(ours) == set(theirs) and len(set(ours)) == len(ours):
            return [theirs.index(name) for name in ours]
    if set(ours) & set(theirs):
        raise HpcLdmError(f"{where} has the {kind} {list(found)}, but {whose} {list(wanted)}. Use its names.")
    is_unnamed = numbered(_STEMS[kind], len(wanted)) in (tuple(wanted), tuple(found))
    if len(wanted) > 1 or not is_unnamed:
        log.warning("The %s %s of %s are taken as %s, in that order.", kind, list(found), where, list(wanted))
    return list(range(len(wanted)))
