"""pdegen's layout: the snapshots `S`, their parameters and times `P`, and perhaps `coords`."""

from dataclasses import replace

import numpy as np

from hpc_ldm.errors import HpcLdmError
from hpc_ldm.importing.coordinates import geometry_of_tables
from hpc_ldm.importing.lazy_trajectories import LazyTrajectories
from hpc_ldm.importing.readers.base import TrajectoryReader
from hpc_ldm.importing.readers.layout import LayoutFile
from hpc_ldm.importing.tables import table_of


def _read(file: LayoutFile) -> LazyTrajectories:
    axes = "trajectory time node field" if len(file["S"].shape) == 4 else "trajectory time node"
    trajectories = file.trajectories("S", axes)
    labels = file.numbers("P")
    trajectories = replace(file.timed(trajectories, labels[..., -1], "P"), kind="pdegen", mu=labels[:, 0, :-1])
    if (changes := np.argwhere(labels[..., :-1] != labels[:, :1, :-1])).size:
        raise HpcLdmError(f"{file.path}:P changes a parameter within a trajectory, at {changes[0]}. Keep it constant.")
    if "coords" not in file.arrays:
        return trajectories
    coords = table_of(file["coords"].whole(), file["coords"].ref)
    return replace(trajectories, geometry=geometry_of_tables([coords], trajectories.space))


PDEGEN = TrajectoryReader(
    name="pdegen",
    notes="It holds its parameters, times and coordinates.",
    recognises=lambda file: {"S", "P"} <= file.layout.keys() and len(file.layout["P"].shape) == 3,
    read=lambda file: [_read(LayoutFile(file))],
)
