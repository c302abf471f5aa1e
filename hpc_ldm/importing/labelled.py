"""Arrays whose file names their dimensions and gives their coordinates, as NetCDF, Zarr and Dedalus do."""

import logging
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from hpc_ldm.config.schema import AXES
from hpc_ldm.data.geometry import Geometry
from hpc_ldm.data.names import numbered
from hpc_ldm.data.topology import Topology
from hpc_ldm.data.trajectory import real_array
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.importing.arrays import Array
from hpc_ldm.importing.chunks import opened_for
from hpc_ldm.importing.coordinates import geometry_of_lines
from hpc_ldm.importing.dimensions import COMPONENTS, SPACE, along, role_of, role_of_variable, roles_of
from hpc_ldm.importing.field_choice import components
from hpc_ldm.importing.file_refs import FileRef, reading
from hpc_ldm.importing.hints import Hints
from hpc_ldm.importing.lazy_trajectories import LazyTrajectories, check_size, real
from hpc_ldm.importing.time_units import TimeUnit

log = logging.getLogger(__name__)

_CLOCK = re.compile(r"(?i)(wall|cpu|clock|run|start|end|init|initial|reference|creation|elapsed)_time")


def fields_in(ref: FileRef, arrays: Mapping[str, Array]) -> list[Array]:
    """Finds the variables that vary in space and time, on the grid of the most dimensions."""
    variables = [one for one in arrays.values() if any(one.labels) and not (one.fault or one.is_coordinate)]
    roles = {one.ref: roles_of(one, arrays) for one in variables}
    spatial = [one for one in variables if any(role in SPACE for role in roles[one.ref])]
    spatial = spatial or [one for one in variables if len(one.shape) > 1]
    timed = [one for one in spatial if "time" in roles[one.ref]]
    timed = timed or [one for one in spatial if role_of_variable(one) not in SPACE]
    grids: dict[frozenset[str], list[Array]] = {}
    for one in timed:
        named = zip(one.labels, one.shape, roles[one.ref], strict=True)
        grids.setdefault(frozenset(label for label, size, role in named if size > 1 and role != "field"), []).append(
            one
        )
    largest = [own for labels, own in grids.items() if not any(labels < other for other in grids)]
    if len(largest) > 1:
        held = "; ".join(
            f"{','.join(str(one.ref.key) for one in own)} on ({', '.join(own[0].labels)})" for own in largest
        )
        raise HpcLdmError(f"{ref} holds fields on several grids: {held}. Name those of one grid, as in {ref}:A,B.")
    chosen = largest[0] if largest else []
    return [one.checked() for one in chosen]


def left_out_of(chosen: Sequence[Array], arrays: Mapping[str, Array]) -> list[str]:
    """Lists the other variables that vary in space."""
    others = [one for one in arrays.values() if one not in chosen and any(one.labels) and not one.is_coordinate]
    others = [one for one in others if role_of_variable(one) not in SPACE]
    return [one.name for one in others if any(role in SPACE for role in roles_of(one, arrays))]


def trajectories_of(array: Array, siblings: Mapping[str, Array], hints: Hints, stem: str) -> LazyTrajectories:
    roles = _roles(array, siblings, hints)
    axes = {role: [axis for axis, own in enumerate(roles) if own == role] for role in ("trajectory", "time", "field")}
    space = [axis for role in SPACE for axis, own in enumerate(roles) if own == role]
    sides = [array.shape[axis] for axis in space]
    places = list(np.ndindex(*(array.shape[axis] for axis in axes["trajectory"])))
    length = math.prod(array.shape[axis] for axis in axes["time"])
    fields = _field_names(array, siblings, axes["field"], stem)
    check_size(array.ref, len(places), length, math.prod(sides), len(fields))
    geometry = _geometry(array, siblings, space)
    is_mesh = any(roles[axis] == "node" for axis in space) or (len(space) == 1 and _dimension(geometry) > 1)
    shape = {"node": math.prod(sides)} if is_mesh else dict(zip(AXES, sides, strict=False))
    kept = [axis for axis in range(len(roles)) if roles[axis] != "trajectory"]
    order = [*axes["time"], *space, *axes["field"]]
    order = [kept.index(axis) for axis in (*order, *(axis for axis in kept if axis not in order))]
    origins = [
        f"{array.ref}, trajectory {index}" if len(places) > 1 else str(array.ref) for index in range(len(places))
    ]

    def read(indices: Sequence[int]) -> Iterator[np.ndarray]:
        with reading(array.ref), opened_for(array, axes["trajectory"], len(indices)) as values:
            for index in indices:
                at = dict(zip(axes["trajectory"], places[index], strict=True))
                key = tuple(at.get(axis, slice(None)) for axis in range(len(roles)))
                yield (
                    real(np.asarray(values[key]), origins[index]).transpose(order).reshape(length, *shape.values(), -1)
                )

    named = ", ".join(f"{label or '?'} as {role}" for label, role in zip(array.labels, roles, strict=True) if role)
    trajectories = LazyTrajectories(
        f"an array with {named}", origins, [length] * len(places), shape, fields, read, geometry=geometry
    )
    trajectories = _with_times(trajectories, array, siblings, axes["time"], axes["trajectory"])
    return replace(trajectories, settings=_settings(array, siblings, axes["trajectory"]))


def _dimension(geometry: Geometry) -> int:
    return 1 if geometry.coords is None else geometry.coords.shape[1]


def _roles(array: Array, siblings: Mapping[str, Array], hints: Hints) -> list[str | None]:
    if hints.groups:
        hints.used.add("--axes")
        return [group[0] if group else None for group in hints.groups]
    found = roles_of(array, siblings)
    roles = [role if size > 1 or role == "time" else None for role, size in zip(found, array.shape, strict=True)]
    unknown = [axis for axis, role in enumerate(roles) if role is None and array.shape[axis] > 1]
    if len(unknown) == 1 and "trajectory" not in roles and hints.counts(array.shape[unknown[0]]):
        roles[unknown.pop()] = "trajectory"
    if len(unknown) == 1 and "time" in roles and not any(role in SPACE for role in roles):
        roles[unknown.pop()] = "node" if "node" in hints.evidence else "x"
    if unknown or roles.count("time") > 1 or not 1 <= sum(role in SPACE for role in roles) <= len(AXES):
        which = f"what {array.labels[unknown[0]] or f'axis {unknown[0]}'!r} means" if unknown else "its time and space"
        raise HpcLdmError(
            f"{array.ref} has the dimensions ({', '.join(array.labels)}), and nothing says {which}. Name each with "
            f'--axes, from trajectory, time, x, y, z, node and field, as in --axes "{_example(array, roles)}".'
        )
    return roles


def _example(array: Array, roles: Sequence[str | None]) -> str:
    sides = iter([*AXES, *["field"] * len(roles)])
    ranked = [axis for role in SPACE for axis, own in enumerate(roles) if own == role]
    names = {axis: next(sides) for axis in ranked}
    missing = iter([*(role for role in ("time", "trajectory") if role not in roles), *sides])
    if "time" in roles and not ranked:
        missing = iter([*AXES, *["field"] * len(roles)])
    for axis, role in enumerate(roles):
        is_named = role is not None and role not in names.values()
        names.setdefault(axis, "1" if array.shape[axis] == 1 else str(role) if is_named or role else "")
    return " ".join(names[axis] or next(missing) for axis in range(len(roles)))


def _scale(array: Array, siblings: Mapping[str, Array], axis: int) -> Array | None:
    scale = siblings.get(array.scales[axis] or "") if array.scales else None
    return scale if scale and scale.shape == (array.shape[axis],) else None


def _field_names(array: Array, siblings: Mapping[str, Array], axes: Sequence[int], stem: str) -> tuple[str, ...]:
    """Takes the components' names from their coordinate, if that is text."""
    names: list[Sequence[str]] = []
    for axis in axes:
        scale = _scale(array, siblings, axis)
        if scale and scale.fault:
            with reading(scale.ref), scale.opened() as values:
                words = np.asarray(values[(slice(None),)]).tolist()
            names.append([f"_{word.decode() if isinstance(word, bytes) else word}" for word in words])
        else:
            names.append((components if array.labels[axis] == COMPONENTS else numbered)("", array.shape[axis]))
    return tuple(stem + "".join(ends) for ends in product(*names))


def _spread(one: Array, array: Array, axes: Sequence[int]) -> np.ndarray:
    """Reads a coordinate, and repeats it along those of these axes that it lacks."""
    labels = [array.labels[axis] for axis in axes]
    values = one.whole().transpose([one.labels.index(label) for label in labels if label in one.labels])
    shape = [array.shape[axis] for axis in axes]
    return np.broadcast_to(
        values.reshape([n if label in one.labels else 1 for label, n in zip(labels, shape, strict=True)]), shape
    )


def _geometry(array: Array, siblings: Mapping[str, Array], axes: Sequence[int]) -> Geometry:
    """Each side's own coordinate wins over positions for each point, unless it only counts."""
    sides = [array.shape[axis] for axis in axes]
    scales = {axis: scale for axis in axes if (scale := _scale(array, siblings, axis)) and not scale.fault}
    lines = {axis: scale.whole() for axis, scale in scales.items()}
    counting = {axis for axis, line in lines.items() if line.dtype.kind in "iu" and (np.diff(line) == 1).all()}
    open_axes = [axis for axis in axes if axis not in lines or axis in counting]
    positions: dict[str, Array] = {}
    for one in along(array, siblings, {array.labels[axis] for axis in open_axes}) if open_axes else ():
        is_no_field = one.is_coordinate or len(one.labels) < len(axes)
        role = role_of(one.name, one.attributes) if is_no_field else role_of_variable(one)
        if role in AXES and not one.fault and one not in scales.values():
            positions.setdefault(str(role), one)
    columns = [positions[role] for role in AXES if role in positions]
    for one in list(columns):
        if len(one.labels) == 1 and sum(one.labels[0] in other.labels for other in columns) == 1:
            lines[array.labels.index(one.labels[0])] = columns.pop(columns.index(one)).whole()
    if not (columns or lines):
        return Geometry()
    ordered = [lines.get(axis, np.arange(array.shape[axis])) for axis in axes]
    if not columns:
        return geometry_of_lines(ordered, sides, array.ref)
    covered = {label for one in columns for label in one.labels}
    others = zip(axes, np.meshgrid(*ordered, indexing="ij"), strict=True)
    points = [
        *(_spread(one, array, axes) for one in columns),
        *(x for axis, x in others if array.labels[axis] not in covered),
    ]
    geometry = Geometry.of_nodes(np.stack(points, -1).reshape(-1, len(points)), f"{array.ref}: the coordinates")
    return geometry.with_topology(Topology.of_grid(sides) if len(sides) > 1 and len(covered) > 1 else None)


def _with_times(
    trajectories: LazyTrajectories, array: Array, siblings: Mapping[str, Array], time: list[int], runs: list[int]
) -> LazyTrajectories:
    """A coordinate of the time's dimension counts, else a variable along it. A lone step has a scalar."""
    scale = _scale(array, siblings, time[0]) if time else None
    beside = along(array, siblings, {array.labels[axis] for axis in (*runs, *time)} if time else set())
    beside = [one for one in beside if role_of_variable(one) == "time" and not one.fault]
    beside = [one for one in beside if not time or array.labels[time[0]] in one.labels]
    # A dimension called step may only count, with the time beside it.
    beside.sort(
        key=lambda one: (one.name.lower() not in ("t", "time"), " since " not in str(one.attributes.get("units")))
    )
    is_counter = (
        not scale or scale.fault or ("time" not in scale.name.lower().replace("timestep", "") and scale.name != "t")
    )
    if is_counter and beside:
        scale = beside[0]
        rows = _spread(scale, array, [*runs, *time]).reshape(len(trajectories.lengths), -1)
    elif scale and not scale.fault:
        rows = np.broadcast_to(scale.whole(), (len(trajectories.lengths), *scale.shape))
    else:
        return trajectories
    if rows.dtype.kind in "iu" and np.abs(rows).max() > 2**53:
        log.warning("%s is rounded to 16 digits.", scale.ref)
    rows = real_array(rows, str(scale.ref), np.float64)
    units = scale.attributes.get("units")
    unit = TimeUnit(str(units), str(scale.attributes.get("calendar", "standard"))) if units else None
    return replace(trajectories, times=list(rows), time_unit=unit)


def _settings(array: Array, siblings: Mapping[str, Array], axes: list[int]) -> list[dict[str, float]]:
    """Collects the scalars, and the variables that have a value for each trajectory."""
    beside = along(array, siblings, set()) + (
        along(array, siblings, {array.labels[axis] for axis in axes}) if axes else []
    )
    beside = [one for one in beside if not (one.fault or _CLOCK.fullmatch(one.name))]
    beside = [one for one in beside if role_of_variable(one) != "time" and role_of(one.name, {}) != "trajectory"]
    columns = {one.name: _spread(one, array, axes).ravel().astype(np.float64) for one in beside}
    columns = {name: values for name, values in columns.items() if np.isfinite(values).all()}
    count = math.prod(array.shape[axis] for axis in axes)
    return [{name: float(values[index]) for name, values in columns.items()} for index in range(count)]
