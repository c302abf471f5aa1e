"""The snapshots in a file of arrays: variables with named dimensions, a snapshot matrix, or plain arrays."""

import logging
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hpc_ldm.data.names import numbered
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.importing import labelled
from hpc_ldm.importing.array_snapshots import (
    COLUMNS,
    USUAL_MATRIX,
    labels_of_columns,
    trajectories_in,
    trajectories_in_matrix,
)
from hpc_ldm.importing.arrays import TIME_KEYS, Array, select
from hpc_ldm.importing.assembly import as_fields
from hpc_ldm.importing.axes import NAMES, Groups, guessed, parse_axes, sized
from hpc_ldm.importing.file_refs import FileRef
from hpc_ldm.importing.frames import key_parts
from hpc_ldm.importing.hints import Hints
from hpc_ldm.importing.lazy_trajectories import LazyTrajectories
from hpc_ldm.importing.restarts import in_order_of_time
from hpc_ldm.importing.step_names import without_numbers
from hpc_ldm.importing.tables import table_of

log = logging.getLogger(__name__)

LABEL_KEYS = ("I", "M")  # POD-DL-ROM and the paper keep their parameter matrices under these keys.


def trajectories_in_arrays(
    ref: FileRef, arrays: dict[str, Array], hints: Hints, is_alone: bool
) -> list[LazyTrajectories]:
    """The names of a key between commas are fields. What a pattern matches is runs or steps."""
    if ref.key is None and (fields := [one for one in labelled.fields_in(ref, arrays) if _is_labelled(one, arrays)]):
        if others := labelled.left_out_of(fields, arrays):
            log.warning("%s: these lack the time or a dimension, and are left out: %s.", ref, ", ".join(others))
    elif ref.key and len(keys := key_parts(ref.key, arrays)) > 1:
        fields = [one for key in keys for one in select(FileRef(ref.path, key), arrays)]
    else:
        chosen = select(ref, arrays, ("S",))
        are_variables = all(_is_labelled(one, arrays) for one in chosen)
        if not are_variables or len({without_numbers(one.name) for one in chosen}) == 1 < len(chosen):
            parts = [_trajectories(one, arrays, hints, is_alone and len(chosen) == 1, "u") for one in chosen]
            return [piece for part in parts for piece in in_order_of_time(part, hints)]
        if len({one.name for one in chosen}) < len(chosen):
            return [_trajectories(one, arrays, hints, False, one.name) for one in chosen]
        fields = chosen
    parts = [_trajectories(one, arrays, hints, is_alone, one.name) for one in fields]
    return in_order_of_time(replace(as_fields(parts, hints), generic_fields=None), hints)


def _is_labelled(array: Array, siblings: Mapping[str, Array]) -> bool:
    """Tells whether the file says more of an array's axes than --axes would."""
    return any(array.labels) and (len(siblings) > 1 or not set(array.labels) <= set(NAMES) or array.is_variable)


def _trajectories(
    array: Array, siblings: Mapping[str, Array], hints: Hints, is_alone: bool, stem: str
) -> LazyTrajectories:
    groups = hints.groups
    if groups and len(groups) == len(array.shape) + 1 and set(groups[0]) == set(COLUMNS):
        # The first brackets say how the files make runs, and each file holds one step.
        return _plain(array, siblings, replace(hints, groups=groups[1:], sizes={}, used=set()), False, stem)
    is_named_singly = not groups or (
        len(groups) == len(array.shape)
        and all(len(group) == 1 or (not group and size == 1) for group, size in zip(groups, array.shape, strict=True))
    )
    if _is_labelled(array, siblings) and is_named_singly:
        return labelled.trajectories_of(array, siblings, hints, stem)
    return _matrix(array, siblings, hints) or _plain(array, siblings, hints, is_alone, stem)


def _matrix(array: Array, siblings: Mapping[str, Array], hints: Hints) -> LazyTrajectories | None:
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
    hints.used.update(("--axes", "--params") if hints.params else ("--axes",))
    return trajectories_in_matrix(array, groups, labels, str(table.ref), hints.sizes_for(groups), hints.evidence)


def _plain(array: Array, siblings: Mapping[str, Array], hints: Hints, is_alone: bool, stem: str) -> LazyTrajectories:
    # The parameters count the trajectories of all files together.
    evidence = {**hints.evidence, **({"trajectory": hints.params.sizes()} if hints.params and is_alone else {})}
    groups = hints.groups or _own_axes(array, hints, is_alone) or guessed(array.shape, evidence, array.ref)
    hints.used.add("--axes")
    if hints.params and "trajectory" in evidence and any("trajectory" in group for group in groups):
        evidence["trajectory"] = evidence["trajectory"] - {1} or {1}
    axes = sized(groups, array.shape, hints.sizes_for(groups), evidence, array.ref)
    trajectories = trajectories_in(array, axes, stem)
    if "time" in axes.sizes:
        return trajectories
    time = _time_of_step(array, siblings)
    times = None if time is None else [np.array([time])] * len(trajectories.lengths)
    return replace(trajectories, times=times, generic_fields=numbered("u", len(trajectories.fields)))


def _own_axes(array: Array, hints: Hints, is_alone: bool) -> Groups | None:
    if array.labels and set(array.labels) <= set(NAMES):
        return parse_axes(" ".join(array.labels))
    if not is_alone and sum(size > 1 for size in array.shape) == 1:  # A vector can only be one step.
        return tuple(("node" if "node" in hints.evidence else "x",) if size > 1 else () for size in array.shape)
    return None


def _time_of_step(array: Array, siblings: Mapping[str, Array]) -> float | None:
    """Looks for the time in an attribute, or in a scalar of the same group."""
    folder, slash, _ = (array.ref.key or "").rpartition("/")
    for name in TIME_KEYS:
        value = np.asarray(array.attributes.get(name, ()))
        if (beside := siblings.get(folder + slash + name)) and not beside.fault and np.prod(beside.shape) == 1:
            value = beside.whole()
        if value.size == 1 and value.dtype.kind in "fiu" and np.isfinite(value).all():
            return float(value.item())
    return None
