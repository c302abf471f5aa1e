"""Axes named as in einops, such as "(field x) time"."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations, permutations, product
from typing import Any

import numpy as np

from hpc_ldm.errors import HpcLdmError, suggestion

_SPACES = (("node",), ("x",), ("x", "y"), ("x", "y", "z"))
NAMES = ("trajectory", "time", "node", "x", "y", "z", "field")
Groups = tuple[tuple[str, ...], ...]  # Each stored axis has the names within it, the fastest last.
Evidence = Mapping[str, set[int]]  # The other files allow each axis these sizes.


@dataclass(frozen=True)
class Axes:
    """A stored array's axes, by name and with every size known."""

    groups: Groups
    sizes: Mapping[str, int]

    def __str__(self) -> str:
        return written(self.groups)

    @property
    def space(self) -> dict[str, int]:
        return {name: self.sizes[name] for name in NAMES[2:-1] if name in self.sizes}

    def index_of(self, trajectory: int) -> tuple[Any, ...]:
        """Returns the index that picks one trajectory out of the stored array."""
        return tuple(self._places(group, trajectory) if "trajectory" in group else slice(None) for group in self.groups)

    def arranged(self, block: np.ndarray) -> np.ndarray:
        """Arranges one trajectory's values as (time, *space, field)."""
        names = [name for group in self.groups for name in group if name != "trajectory"]
        split = block.reshape([-1 if name == "time" else self.sizes[name] for name in names])
        ordered = split.transpose([names.index(name) for name in NAMES if name in names])
        ordered = ordered if "time" in names else ordered[None]
        return ordered if "field" in names else ordered[..., None]

    def _places(self, group: tuple[str, ...], trajectory: int) -> slice | np.ndarray:
        sizes = [self.sizes[name] for name in group]
        at = group.index("trajectory")
        outer = math.prod(sizes[:at])
        inner = math.prod(sizes[at + 1 :])
        if outer == 1 or inner == 1:
            return (
                slice(trajectory * inner, (trajectory + 1) * inner)
                if outer == 1
                else slice(trajectory, None, sizes[at])
            )
        return ((np.arange(outer)[:, None] * sizes[at] + trajectory) * inner + np.arange(inner)).ravel()


def written(groups: Groups) -> str:
    return " ".join(group[0] if len(group) == 1 else f"({' '.join(group)})" if group else "1" for group in groups)


def parse_axes(text: str) -> Groups:
    if re.search(r"[()]", re.sub(r"\([^()]*\)", "", text)):
        raise HpcLdmError(f'--axes "{text}" has brackets that are nested or not closed. Write as in "(field x) time".')
    words = re.findall(r"\([^()]*\)|[^\s(),]+", text)
    groups = tuple(tuple(name for name in re.findall(r"[^\s(),]+", word) if name != "1") for word in words)
    names = [name for group in groups for name in group]
    for name in names:
        if name not in NAMES:
            raise HpcLdmError(f'--axes "{text}": there is no axis {name!r}. {suggestion(name, NAMES)}')
        if names.count(name) > 1:
            raise HpcLdmError(f'--axes "{text}" has {name} twice. Name each axis once.')
    if tuple(name for name in NAMES[2:-1] if name in names) not in _SPACES:
        raise HpcLdmError(f'--axes "{text}" needs for space one of: node, x, x y, x y z.')
    return groups


def sized(groups: Groups, shape: tuple[int, ...], given: Mapping[str, int], evidence: Evidence, name: object) -> Axes:
    start = f'{name} has shape {shape}, and its axes are "{written(groups)}"'
    if len(groups) != len(shape):
        raise HpcLdmError(f"{start}. Give --axes with {len(shape)} of them; write 1 for an axis of length one.")
    for unknown in set(given) - {name for group in groups for name in group}:
        raise HpcLdmError(f"{start}, but --size names {unknown}. Add it to --axes.")
    sizes: dict[str, int] = {}
    for group, length in zip(groups, shape, strict=True):
        ways = {tuple(way) for way in _factorings(group, length, given, evidence)}
        if len(ways) != 1:
            known = ", ".join(f"{axis}={given[axis]}" for axis in group if axis in given)
            fault = "in several ways" if ways else "in no known way"
            if known:
                fault += f" with {known}"
            remedy = f"Give --size {group[0]}=N for all its axes but one" if group[1:] else "Check --axes and --size"
            raise HpcLdmError(f"{start}: {length} makes {written((group,))} {fault}. {remedy}.")
        sizes |= dict(zip(group, ways.pop(), strict=True))
    return Axes(groups, sizes)


def _factorings(
    group: tuple[str, ...], length: int, given: Mapping[str, int], evidence: Evidence
) -> Iterator[list[int]]:
    """One size may follow from the others."""
    gaps = [name for name in group if name not in given]
    unguided = [name for name in gaps if name not in evidence] or (gaps if len(gaps) == 1 else [])
    if len(unguided) > 1:
        return
    options = [{given[name]} if name in given else {0} if name in unguided else evidence[name] for name in group]
    for chosen in product(*options):
        sizes = [size or length // math.prod(filter(None, chosen)) for size in chosen]
        if math.prod(sizes) == length:
            yield sizes


def _unusualness(groups: Groups) -> int:
    """The pairs of axes that are not in the order of a dataset's."""
    return sum(a > b for a, b in combinations([NAMES.index(name) for group in groups for name in group], 2))


def guessed(shape: tuple[int, ...], evidence: Evidence, name: object) -> Groups:
    """Finds the only reading that the sizes of the parameters, times and coordinates allow, or raises."""
    long = [size for size in shape if size > 1]
    readings = []
    for space, extra in product(_SPACES, ((), ("trajectory",), ("field",), ("trajectory", "field"))):
        if (space == ("node",)) != ("node" in evidence) or len(space) + len(extra) + 1 != len(long):
            continue
        for names in permutations(("time", *space, *extra)):
            sizes = {"trajectory": 1} | dict(zip(names, long, strict=True))
            if all(sizes[axis] in allowed for axis, allowed in evidence.items()):
                remaining = iter(names)
                readings.append(tuple((next(remaining),) if size > 1 else () for size in shape))
    if len(readings) == 1:
        return readings[0]
    if not readings:
        counts = "".join(f" The other files allow {axis} to be {sorted(sizes)}." for axis, sizes in evidence.items())
        raise HpcLdmError(f"{name} has shape {shape}, which has no plain reading.{counts} Name its axes with --axes.")
    examples = " or ".join(f'--axes "{written(groups)}"' for groups in sorted(readings, key=_unusualness)[:3])
    raise HpcLdmError(f"{name} has shape {shape}, which can be read in {len(readings)} ways. Say which: {examples}.")
