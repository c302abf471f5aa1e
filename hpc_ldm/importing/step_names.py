"""What the names of files say about their order and their runs, where each file holds one time step."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_DATE = r"(?<![0-9])(?:19|20)[0-9]{2}[-_][01][0-9][-_][0-3][0-9](?:[T_ ][0-2][0-9](?:[-_:]?[0-5][0-9]){0,2})?(?![0-9])"
_NUMBER = re.compile(rf"({_DATE}|[0-9]+(?:\.[0-9]+)?(?:e[-+]?[0-9]{{1,2}}(?![0-9]))?)")
_TIME_WORD = re.compile(r"(?i)(^|[^a-z])(t|ts|time|timestep|step|it|iter|iteration|frame|cycle|snap|snapshot)[-_=. ]?$")
_RUN_WORD = re.compile(r"(?i)(^|[^a-z])(run|case|sim|sample|traj|trajectory|seed|member|param|re|mu|nu)[-_=. ]?$")


@dataclass(frozen=True)
class Family:
    """Names that differ only in their numbers. `members` are their places among all names, in the numbers' order."""

    members: list[int]
    numbers: np.ndarray  # (member, number), only those that vary
    texts: list[str]  # Each number has the text before it, and the last entry follows the last number.
    is_order_certain: bool

    def grouped(self, columns: Sequence[int]) -> list[list[int]]:
        """Collects the members that agree in these numbers."""
        groups: dict[tuple[float, ...], list[int]] = {}
        for member, row in zip(self.members, self.numbers[:, list(columns)].tolist(), strict=True):
            groups.setdefault(tuple(row), []).append(member)
        return [groups[key] for key in sorted(groups)]

    def counter(self) -> int:
        """Finds the first number that tells the members apart, together with those before it."""
        count = self.numbers.shape[1]
        return next((at for at in range(count) if len(self.grouped(range(at + 1))) == len(self.members)), 0)

    def leading_numbers_are(self) -> str | None:
        """Says whether the numbers before the counter are "runs" or "times", or None if the names leave it open."""
        at = self.counter()
        before, last = self.texts[at - 1 : at + 1]
        if _TIME_WORD.search(last) or _RUN_WORD.search(before):
            return "runs"
        if _TIME_WORD.search(before) or _RUN_WORD.search(last):
            return "times"
        return "runs" if "/" in last or not last[-1:].isalpha() else None


def families_of(names: Sequence[str]) -> list[Family]:
    by_text: dict[tuple[str, ...], list[int]] = {}
    pieces = [_NUMBER.split(name) for name in names]
    for index, own in enumerate(pieces):
        by_text.setdefault(tuple(own[::2]), []).append(index)
    return [_family(members, [pieces[index] for index in members]) for members in by_text.values()]


def without_numbers(name: str) -> str:
    return _NUMBER.sub("", name)


def _family(members: list[int], pieces: list[list[str]]) -> Family:
    columns: list[list[float]] = []
    texts = [pieces[0][0]]
    is_certain = True
    for at in range(1, len(pieces[0]), 2):
        words = [own[at] for own in pieces]
        is_counter = _counts_after_the_dot(words)
        is_certain &= is_counter is not None
        parts = list(zip(*(word.split(".") for word in words), strict=True)) if is_counter else [tuple(words)]
        for part, after in zip(parts, [*["."] * (len(parts) - 1), pieces[0][at + 1]], strict=True):
            values = [float(re.sub(r"\D", "", word) if re.fullmatch(_DATE, word) else word) for word in part]
            if len(set(values)) > 1:
                columns.append(values)
                texts.append(after)
            else:
                texts[-1] += part[0] + after
    numbers = np.reshape(columns, (len(columns), len(members))).T
    order = np.lexsort(numbers.T[::-1]) if columns else np.arange(len(members))
    return Family([members[index] for index in order], numbers[order], texts, is_certain)


def _counts_after_the_dot(words: list[str]) -> bool | None:
    """Tells whether the dot of Re100.12 is followed by a step's number, or is a decimal point. None means either."""
    distinct = sorted(set(words))
    if len(distinct) < 2 or not all(re.fullmatch(r"[0-9]+\.[0-9]+", word) for word in distinct):
        return False
    steps: dict[int, list[int]] = {}
    for word in distinct:
        steps.setdefault(int(word.partition(".")[0]), []).append(int(word.partition(".")[2]))
    tails = [word.partition(".")[2] for word in distinct]
    is_padded = len(set(map(len, tails))) == 1
    if not is_padded and any(tail[0] == "0" and tail != "0" for tail in tails):
        return False
    if not is_padded and any(tail[-1] == "0" and tail != "0" for tail in tails):
        return True
    if _is_even([float(word) for word in distinct]) or list(steps) == [0]:
        return False
    starts = {tuple(sorted(own)[:2]) for own in steps.values()}
    if len(starts) == 1 and all(len(own) > 1 and _is_even(own) for own in steps.values()):
        return True
    return None if len(steps) == 1 and tails != sorted(tails, key=int) else False


def _is_even(values: Sequence[float]) -> bool:
    gaps = np.diff(sorted(values))
    return bool(np.allclose(gaps, gaps[0], 1e-3, 0))
