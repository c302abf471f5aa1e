"""--times and --coords from a file of snapshots, which has times and a mesh of its own."""

from collections.abc import Sequence

import numpy as np

from hpc_ldm.data.geometry import Geometry
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.importing.blocks import Cache
from hpc_ldm.importing.file_refs import FileRef, find_files, reading
from hpc_ldm.importing.frames import CELLS, NODES
from hpc_ldm.importing.hints import Hints
from hpc_ldm.importing.labelled import fields_in
from hpc_ldm.importing.lazy_trajectories import LazyTrajectories
from hpc_ldm.importing.node_matching import have_same_cells
from hpc_ldm.importing.placement import placement_of
from hpc_ldm.importing.readers import read_tables, user_file
from hpc_ldm.importing.readers.base import SeriesReader, TrajectoryReader, UserFile
from hpc_ldm.importing.recognition import parts_in
from hpc_ldm.importing.series import own_times
from hpc_ldm.importing.tables import Decimal, Table, table_of


def describes_itself(file: UserFile) -> bool:
    """Tells whether a file is read as snapshots without any flag, and not as a table or a plain array."""
    if file.reader(SeriesReader) or file.reader(TrajectoryReader):
        return True
    variables = [one for one in file.layout.values() if any(one.labels) and not one.is_coordinate]
    return len(file.layout) > 1 and bool(variables) and bool(fields_in(file.ref, file.layout))


def read_times(ref: FileRef, decimal: Decimal | None) -> list[Table]:
    file = user_file(ref)
    if not describes_itself(file):
        return read_tables(ref, decimal)
    if reader := file.reader(SeriesReader):
        with reading(file.path):
            t = list(dict.fromkeys(own_times(reader.read(ref)) or ()))
    else:
        t = [time for own in (parts_in([ref], Hints())[0].times or [])[:1] for time in own]
    if not t:
        raise HpcLdmError(f"--times {ref} gives no times of its own. Give a table of them.")
    return [table_of(np.array(t), ref)]


def reference_file(arguments: Sequence[str]) -> UserFile | None:
    """Finds the mesh that --coords names, unless it names tables."""
    files = [user_file(ref) for argument in arguments for ref in find_files("--coords", argument)]
    meshes = [file for file in files if describes_itself(file)]
    if meshes and len(files) > 1:
        raise HpcLdmError(f"--coords names {len(files)} files, and {meshes[0].ref} is a whole mesh. Give only one.")
    return meshes[0] if meshes else None


def reference_geometry(file: UserFile, trajectories: LazyTrajectories) -> Geometry:
    """Takes the nodes of the file's first step, or its cells' centres. It needs no fields."""
    if reader := file.reader(SeriesReader):
        with reading(file.path), Cache() as cache:
            blocks = [block for step in reader.read(file.ref)[:1] for block in step.read(cache)]
            dimension = max((block.mesh.topology.dimension() for block in blocks), default=0)
            meshes = [block.mesh for block in blocks if block.mesh.topology.dimension() == dimension]
            choices = [meshes, *([mesh] for mesh in meshes if len(meshes) > 1)] if meshes else []
            places = (NODES, CELLS) if dimension else (NODES,)
            placements = (placement_of(str(file.ref), own, place) for place in places for own in choices)
            found = [(one.space, one.geometry) for one in placements]
    else:
        first = parts_in([file.ref], Hints())[0]
        found = [(first.space, first.geometry)]
    for space, geometry in found:
        if list(space.values()) == list(trajectories.space.values()):
            if not have_same_cells(geometry, trajectories.geometry):
                raise HpcLdmError(
                    f"--coords {file.ref} has other cells than {trajectories.origins[0]}, so their nodes cannot be "
                    "matched. Give a mesh that differs only in where the nodes lie."
                )
            return geometry
    sizes = [" x ".join(map(str, space.values())) for space in (*(space for space, _ in found[:1]), trajectories.space)]
    raise HpcLdmError(
        f"--coords {file.ref} has {sizes[0] if found else 'no'} nodes, and the snapshots have {sizes[-1]}. "
        "Give the mesh on which they were computed."
    )
