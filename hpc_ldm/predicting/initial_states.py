"""`predict --initial`: states in any format that `import` takes, put in the order of the model's nodes and fields."""

import logging
import math

import numpy as np

from hpc_ldm.data.geometry import Geometry, spanning
from hpc_ldm.data.names import order_by_name
from hpc_ldm.data.trajectory import real_array
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.importing.arrays import Array, select
from hpc_ldm.importing.file_refs import FileRef, find_files
from hpc_ldm.importing.hints import Hints
from hpc_ldm.importing.lazy_trajectories import LazyTrajectories
from hpc_ldm.importing.node_matching import have_same_cells, places_of
from hpc_ldm.importing.own_axes import describes_itself
from hpc_ldm.importing.parameter_tables import names_beside
from hpc_ldm.importing.readers import user_file
from hpc_ldm.importing.recognition import parts_in
from hpc_ldm.importing.tables import Decimal
from hpc_ldm.importing.text_snapshots import TEXT_SUFFIXES, text_array, text_steps
from hpc_ldm.model.spec import ModelSpec

log = logging.getLogger(__name__)


def read_states(
    argument: str, spec: ModelSpec, mesh: Geometry, rows: int, time: float, decimal: Decimal | None
) -> np.ndarray:
    """Reads the states (1 or row, *space, field) at this time: one for all rows, or one for each."""
    refs = find_files("--initial", argument)
    hints = Hints(decimal=decimal, has_reference_mesh=True, prefers_cells=mesh.is_in_cells)
    arrays = [_plain_array(ref, hints) for ref in refs]
    if all(arrays):
        states = np.concatenate([_of_array(array, spec, rows) for array in arrays if array])
    else:
        groups = [[ref] for ref in refs] if len(refs) == rows else [refs]
        parts = [part for group in groups for part in parts_in(group, hints)]
        states = np.concatenate([_of_trajectories(part, spec, mesh, time) for part in parts])
    if len(states) not in (1, rows):
        raise HpcLdmError(
            f"--initial {argument} holds {len(states)} states for {rows} queries. Give one, or one for each."
        )
    return states


def _plain_array(ref: FileRef, hints: Hints) -> Array | None:
    """Finds the array, if the file says nothing of its axes."""
    file = user_file(ref)
    if describes_itself(file):
        return None
    if file.arrays is None:
        is_plain = file.suffix in TEXT_SUFFIXES and not text_steps(ref, hints)
        return text_array(ref, hints) if is_plain else None
    if ref.key and "," in ref.key and ref.key not in file.arrays:
        return None
    array = select(ref, file.arrays)[0]
    return None if any(array.labels) and (array.is_variable or any(array.scales)) else array


def _of_array(array: Array, spec: ModelSpec, rows: int) -> np.ndarray:
    shape = (*spec.space, len(spec.fields))
    if [size for size in array.shape if size > 1] not in ([n for n in (count, *shape) if n > 1] for count in (1, rows)):
        raise HpcLdmError(
            f"--initial {array.ref} has shape {array.shape}, but the model takes (*space, field) = {shape}."
        )
    names = [field.name for field in spec.fields]
    order = order_by_name("fields", names, names_beside(array.ref, "fields", len(names)) or names, array.ref)
    return real_array(array.whole(), str(array.ref), spec.precision).reshape(-1, *shape).take(order, -1)


def _of_trajectories(found: LazyTrajectories, spec: ModelSpec, mesh: Geometry, time: float) -> np.ndarray:
    name = f"--initial {found.origins[0]}"
    wanted = [field.name for field in spec.fields]
    if not set(wanted) <= set(found.fields):
        if len(wanted) != len(found.fields):
            raise HpcLdmError(
                f"{name} has the fields {list(found.fields)}, but the model takes {wanted}. Name those that stand "
                "for them, as in FILE:A,B."
            )
        wanted = [found.fields[index] for index in order_by_name("fields", wanted, found.fields, found.origins[0])]
    steps = [_step(found, index, time) for index in range(len(found.lengths))]
    snapshots = found.with_fields(wanted).at_nodes(_nodes(found, spec, mesh), mesh).snapshots()
    states = np.stack([u[step].copy() for u, step in zip(snapshots, steps, strict=True)])
    return real_array(states, name, spec.precision).reshape(-1, *spec.space, len(wanted))


def _step(found: LazyTrajectories, index: int, time: float) -> int:
    """Picks the snapshot at the first time of the query. A lone one is taken whatever its time."""
    if found.times is None:
        return 0
    t = found.times[index]
    step = int(np.abs(t - time).argmin())
    if abs(t[step] - time) <= min(1e-6 * abs(time), 0.1 * np.diff(t).min(initial=np.inf)) + 1e-9 * np.ptp(t):
        return step
    if len(t) > 1:
        raise HpcLdmError(
            f"--initial {found.origins[index]} has no snapshot at {time:.10g}, where --times starts. Start --times at "
            f"one of its own, such as {t[step]:.10g}."
        )
    log.warning("%s is at the time %.10g, and is taken as the state at %.10g.", found.origins[index], t[0], time)
    return 0


def _nodes(found: LazyTrajectories, spec: ModelSpec, mesh: Geometry) -> np.ndarray:
    """Finds the model's nodes by their places. The file may have more, such as masked ones."""
    sides = list(found.space.values())
    own = found.geometry.places(sides)
    is_placed = found.geometry.coords is not None or found.geometry.extent is not None
    if mesh.coords is None:
        box = spec.settings.extent if is_placed else None
        if box is None and found.geometry.coords is None and tuple(sides) == spec.space:
            return np.arange(found.node_count)
        own = spanning(own) if spanning(own).shape[1] == len(spec.space) else own
        box = box or [[column.min(), column.max()] for column in own.T][: len(spec.space)]
        mesh = Geometry.of_extent(box)
    is_comparable = mesh.coords is not None or len(mesh.extent or ()) == len(spec.space)
    if is_comparable and (places := places_of(mesh.places(spec.space), own)) is not None:
        return places
    is_alike = found.node_count == math.prod(spec.space) and ("node" in found.space or tuple(sides) == spec.space)
    if not (is_alike and have_same_cells(found.geometry, mesh)):
        raise HpcLdmError(
            f"--initial {found.origins[0]} has {' x '.join(map(str, sides))} nodes, and the model's "
            f"{' x '.join(map(str, spec.space))} are not among them. Interpolate the state to the model's mesh."
        )
    if is_placed:
        log.warning("The nodes of %s lie elsewhere than the model's, and are taken in their order.", found.origins[0])
    return np.arange(found.node_count)
