"""Works out what the files of --snapshots hold."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

from hpc_ldm.data.names import numbered
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.importing.arrays import Array, arrays_in, select
from hpc_ldm.importing.axes import NAMES, Evidence, Groups, guessed, parse_axes, sized
from hpc_ldm.importing.plain import COLUMNS, USUAL_MATRIX, labels_of_columns, runs_in, runs_in_matrix
from hpc_ldm.importing.published import read_collection
from hpc_ldm.importing.runs import Runs, one_after_another, side_by_side
from hpc_ldm.importing.series import read_pvd, read_vtu, series_of
from hpc_ldm.importing.sources import Source, find_named_sources
from hpc_ldm.importing.tables import Table, table_of
from hpc_ldm.importing.xdmf import read_xdmf

log = logging.getLogger(__name__)

LABEL_KEYS = ("I", "M")  # of POD-DL-ROM's and the paper's parameter matrices
_SERIES = {".pvd": read_pvd, ".xdmf": read_xdmf, ".xmf": read_xdmf}


@dataclass(frozen=True)
class Clues:
    """What the other flags say."""

    groups: Groups | None
    sizes: Mapping[str, int]
    params: Table | None
    evidence: Evidence


def find_runs(specs: Sequence[str], clues: Clues) -> tuple[Runs, bool]:
    """Different names or keys are fields, and the rest trajectories. Also says whether --params is used up."""
    by_field: dict[tuple[str | None, str | None], list[Runs]] = {}
    finder, unnamed_arrays = _Finder(clues), []
    for spec in specs:
        name, sources = find_named_sources("--snapshots", spec)
        found = finder.runs_of(sources, is_alone=len(specs) == 1)
        by_field.setdefault((name, None if name else sources[0].key), []).extend(found)
        if name is None and found[0].times is None and found[0].geometry.coords is None:
            unnamed_arrays.append((sources[0].key, spec))
    fields = [_named(one_after_another(parts), *label) for label, parts in by_field.items()]
    for key in dict(unnamed_arrays):
        first, *others = (spec for its_key, spec in unnamed_arrays if its_key == key)
        if others and not (clues.params and len(fields[0].lengths) in clues.params.sizes()):
            raise HpcLdmError(
                f"{first} and {others[0]} may be two fields, or two trajectories. For fields, write --snapshots "
                f"a={first} --snapshots b={others[0]}. For trajectories, give one name to both, or a quoted pattern."
            )
    return side_by_side(fields), finder.used_params


def _named(runs: Runs, name: str | None, key: str | None) -> Runs:
    is_key_a_name = key and runs.fields == numbered("u", len(runs.fields)) and not set(key) & set("*?[")
    stem = name or (key.rpartition("/")[2] if key and is_key_a_name else None)
    return replace(runs, fields=numbered(stem, len(runs.fields))) if stem else runs


class _Finder:
    def __init__(self, clues: Clues) -> None:
        self._clues, self.used_params = clues, False

    def runs_of(self, sources: Sequence[Source], is_alone: bool) -> list[Runs]:
        if sources[0].path.suffix.lower() == ".vtu":
            frames = [partial(read_vtu, source.path) for source in sources]
            return [series_of(sources[0], "a series of VTU files", frames, None)]
        return [runs for source in sources for runs in self._in_file(source, is_alone and len(sources) == 1)]

    def _in_file(self, source: Source, is_alone: bool) -> list[Runs]:
        if read_series := _SERIES.get(source.path.suffix.lower()):
            return [read_series(source)]
        if (arrays := arrays_in(source.path)) is None:
            raise HpcLdmError(f"{source.path} is not .npy, .npz, MATLAB 5 or 7.3, HDF5, XDMF, PVD or VTU. Convert it.")
        if not source.key and (runs := read_collection(source.path, arrays)):
            if self._clues.groups:
                log.warning("%s names its own axes, so --axes is not used. To use it, give FILE:KEY.", source)
            return [runs]
        chosen = select(source, arrays, ("S",))
        return [self._matrix(one, arrays) or self._plain(one, is_alone and len(chosen) == 1) for one in chosen]

    def _matrix(self, array: Array, siblings: Mapping[str, Array]) -> Runs | None:
        clues = self._clues
        groups = clues.groups or USUAL_MATRIX
        if "time" in clues.evidence or COLUMNS not in groups or len(groups) != len(array.shape):
            return None
        beside = [siblings[key] for key in LABEL_KEYS if key in siblings and array.source.key == "S"]
        table = clues.params or (table_of(beside[0].whole(), beside[0].source) if beside else None)
        if not table or not (labels := labels_of_columns(array, groups, table)):
            if table and array.source.key == "S" and not clues.groups:
                raise HpcLdmError(
                    f"{array.source} has {array.shape[1]} columns, but {table.source} has {sorted(table.sizes())} "
                    "entries. Give one for each column, or name the axes with --axes."
                )
            return None
        if not clues.groups and ("field" in clues.sizes or "node" in clues.evidence):
            groups = (("field", "node"), COLUMNS)
        elif not clues.groups:
            log.warning("%s is read as one field. If its rows are blocks of fields, add --size field=N.", array.source)
        self.used_params = clues.params is not None
        return runs_in_matrix(array, groups, labels, str(table.source), clues.sizes, clues.evidence)

    def _plain(self, array: Array, is_alone: bool) -> Runs:
        clues = self._clues
        # The parameters count the trajectories of all files together.
        evidence = clues.evidence | ({"trajectory": clues.params.sizes()} if clues.params and is_alone else {})  # type: ignore[operator]
        groups = clues.groups
        if groups is None and array.labels and set(array.labels) <= set(NAMES):
            groups = parse_axes(" ".join(array.labels))
        groups = groups or guessed(array.shape, evidence, array.source)
        if clues.params and "trajectory" in evidence and any("trajectory" in group for group in groups):
            evidence["trajectory"] = evidence["trajectory"] - {1} or {1}
        return runs_in(array, sized(groups, array.shape, clues.sizes, evidence, array.source))
