"""What the readers of published layouts share."""

from dataclasses import replace
from typing import Any

import numpy as np

from hpc_ldm.data.hdf5 import open_hdf5
from hpc_ldm.data.trajectory import check_times, real_array
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.importing.array_snapshots import trajectories_in
from hpc_ldm.importing.arrays import Array, select
from hpc_ldm.importing.axes import parse_axes, sized
from hpc_ldm.importing.file_refs import FileRef
from hpc_ldm.importing.lazy_trajectories import LazyTrajectories
from hpc_ldm.importing.readers.base import UserFile


class LayoutFile:
    """A file whose arrays have the keys and the axes that a published layout gives them."""

    def __init__(self, file: UserFile) -> None:
        self.path = file.path
        self.arrays = file.layout

    def __getitem__(self, key: str) -> Array:
        return select(FileRef(self.path, key), self.arrays)[0]

    def numbers(self, key: str) -> np.ndarray:
        return real_array(self[key].whole(), f"{self.path}:{key}", np.float64)

    def trajectories(self, key: str, axes: str, stem: str = "u") -> LazyTrajectories:
        return trajectories_in(self[key], sized(parse_axes(axes), self[key].shape, {}, {}, self[key].ref), stem)

    def attributes(self, key: str = "/") -> dict[str, Any]:
        with open_hdf5(self.path) as file:
            return dict(file[key].attrs) if key in file else {}

    def timed(self, trajectories: LazyTrajectories, t: np.ndarray, key: str) -> LazyTrajectories:
        """Gives the trajectories the times `t`, which are (time,) or (trajectory, time)."""
        if t.shape not in ((trajectories.lengths[0],), (len(trajectories.lengths), trajectories.lengths[0])):
            raise HpcLdmError(
                f"{self.path}:{key} has {t.shape} times for {trajectories.lengths[0]} snapshots. "
                "Import an array as FILE:KEY, with --axes and --times."
            )
        for row in np.atleast_2d(t):
            check_times(row, f"{self.path}:{key}")
        return replace(trajectories, times=list(np.broadcast_to(t, (len(trajectories.lengths), t.shape[-1]))))
