"""Which of a series' arrays are its fields."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpc_ldm.config.schema import AXES
from hpc_ldm.data.names import numbered
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.importing.frames import CELLS, NODES, Frame, is_generated, is_named, key_parts
from hpc_ldm.importing.lazy_trajectories import real

log = logging.getLogger(__name__)

Probe = dict[tuple[str, str], np.ndarray]  # It holds all the arrays of one of the steps that the choice looks at.


@dataclass(frozen=True)
class FieldChoice:
    """The arrays that are read, with each one's count of components, and whether they lie at nodes or in cells."""

    place: str
    widths: dict[str, int]
    are_renumbered: bool  # The solver generates new names for each step.
    dtype: np.dtype

    @property
    def generic_fields(self) -> tuple[str, ...] | None:
        """Names the generated ones u, or u1, u2 and so on."""
        generated = [name for name in self.widths if is_generated(name)]
        stem = "f" if "u" in self.widths else "u"
        return (
            self._components(dict(zip(generated, numbered(stem, len(generated)), strict=True))) if generated else None
        )

    @property
    def fields(self) -> tuple[str, ...]:
        return (self.are_renumbered and self.generic_fields) or self._components({})

    def _components(self, renamed: dict[str, str]) -> tuple[str, ...]:
        return tuple(one for name, size in self.widths.items() for one in components(renamed.get(name, name), size))

    def names_in(self, frame: Frame) -> list[str]:
        """Finds a step's names for the arrays."""
        renamed = _renaming([(self.place, name) for name in self.widths], list(frame.arrays))
        return [renamed[self.place, name][1] for name in self.widths]


def components(name: str, count: int) -> tuple[str, ...]:
    return tuple(f"{name}_{axis}" for axis in AXES[:count]) if 1 < count <= len(AXES) else numbered(name, count)


def _renaming(first: list[tuple[str, str]], later: list[tuple[str, str]]) -> dict[tuple[str, str], tuple[str, str]]:
    """Generated names that a later step lacks are matched with its own, in the order in which they were made."""
    renamed = {name: name for name in first}
    for place in (NODES, CELLS):
        old, new = (
            _by_age([one for one in names if one[0] == place and is_generated(one[1])]) for names in (first, later)
        )
        old, new = ([name for name in own if name not in others] for own, others in ((old, new), (new, old)))
        if old and len(new) >= len(old):
            renamed |= dict(zip(old, new[-len(old) :], strict=True))
    return renamed


def _by_age(names: list[tuple[str, str]]) -> list[tuple[str, str]]:
    return sorted(names, key=lambda name: [int(number) for number in re.findall("[0-9]+", name[1])])


def choose_fields(name: str, probes: Sequence[Probe], key: str | None, prefers_cells: bool) -> FieldChoice:
    """Takes the arrays that all the probed steps hold. Those at the nodes win, unless only the cells' change."""
    first = probes[0]
    renamings = [_renaming(list(first), list(probe)) for probe in probes]
    courses = {
        one: [probe[renamed[one]] for probe, renamed in zip(probes, renamings, strict=True)]
        for one in first
        if all(renamed[one] in probe for probe, renamed in zip(probes, renamings, strict=True))
    }
    known = {renamed[one] for renamed in renamings for one in courses}
    partial = list(dict.fromkeys(one[1] for probe in probes for one in probe if one not in known))
    if not courses:
        raise HpcLdmError(
            f"{name} has no field that all its steps hold: some have {', '.join(partial)}. Name one, as in "
            f"FILE:{partial[0]}, or save each field as a series of its own."
        )
    changing = [one for one, course in courses.items() if not all(_equal(course[0], other) for other in course[1:])]
    chosen = [one for one, course in courses.items() if key or one in changing or course[0].dtype.kind == "f"]
    chosen = chosen or list(courses)
    place = _place(name, chosen, changing, key, prefers_cells)
    names = [one for at, one in chosen if at == place]
    if key:
        parts = key_parts(key, names)
        names.sort(key=lambda one: next((i for i, part in enumerate(parts) if is_named(part, place, one)), 0))
    labels = [one[1] for one in courses if one not in chosen]
    elsewhere = [one for at, one in chosen if at != place and one not in names]
    for left_out, reason in (
        (partial, "are not in every step"),
        (labels, "hold whole numbers that do not change"),
        (elsewhere, "lie in the cells" if place == NODES else "lie at the nodes"),
    ):
        if left_out:
            remedy = "" if left_out is partial else " FILE:NAME takes one."
            log.warning("%s: these %s, and are left out: %s.%s", name, reason, ", ".join(left_out), remedy)
    arrays = [real(values, f"{name}: {one}") for one in names for values in courses[place, one]]
    return FieldChoice(
        place,
        {one: first[place, one].shape[1] for one in names},
        any(renamed[place, one][1] != one for renamed in renamings for one in names),
        np.result_type(np.float32, *arrays),
    )


def _equal(one: np.ndarray, other: np.ndarray) -> bool:
    return np.array_equal(one, other, equal_nan=True)


def _place(
    name: str, chosen: list[tuple[str, str]], changing: list[tuple[str, str]], key: str | None, prefers_cells: bool
) -> str:
    places = [place for place in ((CELLS, NODES) if prefers_cells else (NODES, CELLS)) if place in dict(chosen)]
    if key:
        parts = key_parts(key, [one for _, one in chosen])
        places = [
            at for at in places if all(any(is_named(part, *one) for one in chosen if one[0] == at) for part in parts)
        ]
        if not places:
            raise HpcLdmError(
                f"{name}: some of these fields lie at the nodes and some in the cells, or are not in every step. "
                "Name fields that lie together."
            )
    return next((place for place in places if place in dict(changing)), places[0])
