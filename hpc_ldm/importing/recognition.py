"""Works out what the files of --snapshots hold."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from hpc_ldm.data.names import numbered
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.importing.array_snapshots import (
    COLUMNS,
    USUAL_MATRIX,
    labels_of_columns,
    trajectories_in,
    trajectories_in_matrix,
)
from hpc_ldm.importing.arrays import Array, select
from hpc_ldm.importing.axes import NAMES, Evidence, Groups, guessed, parse_axes, sized
from hpc_ldm.importing.file_refs import FileRef, find_named_files, reading
from hpc_ldm.importing.lazy_trajectories import LazyTrajectories, concat_fields, concat_trajectories
from hpc_ldm.importing.readers import format_names, user_file
from hpc_ldm.importing.readers.base import ArrayReader, TrajectoryReader, UserFile
from hpc_ldm.importing.tables import Table, table_of

log = logging.getLogger(__name__)

LABEL_KEYS = ("I", "M")  # POD-DL-ROM and the paper keep their parameter matrices under these keys.


@dataclass(frozen=True)
class Hints:
    """What the other flags say."""

    groups: Groups | None
    sizes: Mapping[str, int]
    params: Table | None
    evidence: Evidence


def find_trajectories(arguments: Sequence[str], hints: Hints) -> tuple[LazyTrajectories, bool]:
    """Different names or keys are fields, and the rest trajectories. Also says whether --params is used up."""
    by_field: dict[tuple[str | None, str | None], list[LazyTrajectories]] = {}
    finder = _Finder(hints)
    unnamed_arrays = []
    for argument in arguments:
        name, refs = find_named_files("--snapshots", argument)
        found = finder.trajectories_of(refs, is_alone=len(arguments) == 1)
        by_field.setdefault((name, None if name else refs[0].key), []).extend(found)
        if name is None and found[0].times is None and found[0].geometry.coords is None:
            unnamed_arrays.append((refs[0].key, argument))
    fields = [_named(concat_trajectories(parts), *label) for label, parts in by_field.items()]
    for key in dict(unnamed_arrays):
        first, *others = (argument for its_key, argument in unnamed_arrays if its_key == key)
        if others and not (hints.params and len(fields[0].lengths) in hints.params.sizes()):
            raise HpcLdmError(
                f"{first} and {others[0]} may be two fields, or two trajectories. For fields, write --snapshots "
                f"a={first} --snapshots b={others[0]}. For trajectories, give one name to both, or a quoted pattern."
            )
    return concat_fields(fields), finder.used_params


def _named(trajectories: LazyTrajectories, name: str | None, key: str | None) -> LazyTrajectories:
    is_key_a_name = key and trajectories.fields == numbered("u", len(trajectories.fields)) and not set(key) & set("*?[")
    stem = name or (key.rpartition("/")[2] if key and is_key_a_name else None)
    return replace(trajectories, fields=numbered(stem, len(trajectories.fields))) if stem else trajectories


class _Finder:
    """The search for trajectories in the files of --snapshots. It notes whether that has used up --params."""

    def __init__(self, hints: Hints) -> None:
        self._hints = hints
        self.used_params = False

    def trajectories_of(self, refs: Sequence[FileRef], is_alone: bool) -> list[LazyTrajectories]:
        files = [user_file(ref) for ref in refs]
        reader = files[0].reader(TrajectoryReader)
        if reader and reader.joins_files:
            return [reader.read(*files)]
        return [found for file in files for found in self._in_file(file, is_alone and len(files) == 1)]

    def _in_file(self, file: UserFile, is_alone: bool) -> list[LazyTrajectories]:
        if reader := file.reader(TrajectoryReader):
            if self._hints.groups and file.layout:
                log.warning("%s names its own axes, so --axes is not used. To use it, give FILE:KEY.", file.ref)
            with reading(file.path):
                return [reader.read(file)]
        if (arrays := file.arrays) is None:
            raise HpcLdmError(f"{file.path} is not a {format_names(TrajectoryReader, ArrayReader)} file. Convert it.")
        chosen = select(file.ref, arrays, ("S",))
        return [self._matrix(one, arrays) or self._plain(one, is_alone and len(chosen) == 1) for one in chosen]

    def _matrix(self, array: Array, siblings: Mapping[str, Array]) -> LazyTrajectories | None:
        hints = self._hints
        groups = hints.groups or USUAL_MATRIX
        if "time" in hints.evidence or COLUMNS not in groups or len(groups) != len(array.shape):
            return None
        beside = [siblings[key] for key in LABEL_KEYS if key in siblings and array.ref.key == "S"]
        table = hints.params or (table_of(beside[0].whole(), beside[0].ref) if beside else None)
        if not table or not (labels := labels_of_columns(array, groups, table)):
            if table and array.ref.key == "S" and not hints.groups:
                raise HpcLdmError(
                    f"{array.ref} has {array.shape[1]} columns, but {table.ref} has {sorted(table.sizes())} "
                    "entries. Give one for each column, or name the axes with --axes."
                )
            return None
        if not hints.groups and ("field" in hints.sizes or "node" in hints.evidence):
            groups = (("field", "node"), COLUMNS)
        elif not hints.groups:
            log.warning("%s is read as one field. If its rows are blocks of fields, add --size field=N.", array.ref)
        self.used_params = hints.params is not None
        return trajectories_in_matrix(array, groups, labels, str(table.ref), hints.sizes, hints.evidence)

    def _plain(self, array: Array, is_alone: bool) -> LazyTrajectories:
        hints = self._hints
        # The parameters count the trajectories of all files together.
        evidence = hints.evidence | ({"trajectory": hints.params.sizes()} if hints.params and is_alone else {})  # type: ignore[operator]
        groups = hints.groups
        if groups is None and array.labels and set(array.labels) <= set(NAMES):
            groups = parse_axes(" ".join(array.labels))
        groups = groups or guessed(array.shape, evidence, array.ref)
        if hints.params and "trajectory" in evidence and any("trajectory" in group for group in groups):
            evidence["trajectory"] = evidence["trajectory"] - {1} or {1}
        return trajectories_in(array, sized(groups, array.shape, hints.sizes, evidence, array.ref))
