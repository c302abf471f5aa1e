"""PDEBench's two layouts."""

from dataclasses import replace

import numpy as np

from hpc_ldm.config.schema import AXES
from hpc_ldm.data.trajectory import real_array
from hpc_ldm.importing.coordinates import geometry_of_lines
from hpc_ldm.importing.file_refs import in_natural_order
from hpc_ldm.importing.lazy_trajectories import LazyTrajectories, concat_fields, concat_trajectories
from hpc_ldm.importing.readers.base import TrajectoryReader, UserFile
from hpc_ldm.importing.readers.layout import LayoutFile


def _read_tensors(file: LayoutFile) -> LazyTrajectories:
    sides = [axis for axis in AXES if f"{axis}-coordinate" in file.arrays]
    keys = [key for key, array in file.arrays.items() if len(array.shape) == 2 + len(sides)] or ["tensor"]
    axes = " ".join(["trajectory time", *sides])
    trajectories = concat_fields([file.trajectories(key, axes, "u" if key == "tensor" else key) for key in keys])
    t = file.numbers("t-coordinate")
    trajectories = file.timed(trajectories, t[:-1] if len(t) == trajectories.lengths[0] + 1 else t, "t-coordinate")
    given = {name: np.asarray(value) for name, value in file.attributes().items()}
    given = {name: value for name, value in given.items() if value.size == 1 and value.dtype.kind in "fiu"}
    mu = real_array([value.item() for value in given.values()], f"{file.path}: the attributes", np.float64)
    lines = [file.numbers(f"{axis}-coordinate") for axis in sides]
    return replace(
        trajectories,
        kind="PDEBench, one file for each parameter",
        mu=np.tile(mu, (len(trajectories.lengths), 1)),
        parameters=tuple(given),
        geometry=geometry_of_lines(lines, list(trajectories.space.values()), file.path),
    )


def _read_sample(file: LayoutFile, group: str) -> LazyTrajectories:
    sides = [axis for axis in AXES if f"{group}/grid/{axis}" in file.arrays]
    axes = " ".join(["time", *reversed(sides), "field"])
    trajectories = file.timed(
        file.trajectories(f"{group}/data", axes), file.numbers(f"{group}/grid/t"), f"{group}/grid/t"
    )
    lines = [file.numbers(f"{group}/grid/{axis}") for axis in sides]
    geometry = geometry_of_lines(lines, list(trajectories.space.values()), f"{file.path}:{group}")
    return replace(trajectories, kind=f'PDEBench, a group for each sample with the axes "{axes}"', geometry=geometry)


def _sample_groups(file: UserFile) -> list[str]:
    groups = (key.removesuffix("/data") for key in file.layout if key.endswith("/data"))
    return in_natural_order(group for group in groups if f"{group}/grid/t" in file.layout)


TENSORS = TrajectoryReader(
    name="PDEBench",
    notes="The layout with a file for each parameter, whose values are the file's attributes.",
    recognises=lambda file: {"x-coordinate", "t-coordinate"} <= file.layout.keys(),
    read=lambda file: _read_tensors(LayoutFile(file)),
)
SAMPLES = TrajectoryReader(
    name="PDEBench",
    notes="The layout with a group for each sample.",
    recognises=lambda file: bool(_sample_groups(file)),
    read=lambda file: concat_trajectories([_read_sample(LayoutFile(file), group) for group in _sample_groups(file)]),
)
