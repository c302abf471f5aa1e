"""PDEBench's three layouts, as its generators write them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hpc_ldm.config.schema import AXES
from hpc_ldm.data.trajectory import real_array
from hpc_ldm.importing.coordinates import geometry_of_lines
from hpc_ldm.importing.field_choice import components
from hpc_ldm.importing.file_refs import in_natural_order
from hpc_ldm.importing.lazy_trajectories import LazyTrajectories, concat_fields
from hpc_ldm.importing.readers.base import TrajectoryReader, UserFile
from hpc_ldm.importing.readers.layout import LayoutFile


def _read_tensors(file: LayoutFile) -> LazyTrajectories:
    """A file of one sample lacks that axis, and one may have a leading axis of length one for JAX's devices."""
    sides = [axis for axis in AXES if f"{axis}-coordinate" in file.arrays]
    rank = max(len(array.shape) for array in file.arrays.values())
    keys = [key for key, array in file.arrays.items() if len(array.shape) == rank > len(sides)] or ["tensor"]
    leading = {1: "", 2: "trajectory ", 3: "1 trajectory "}.get(rank - len(sides), "trajectory ")
    axes = f"{leading}time {' '.join(sides)}"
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


def _settings(text: Any) -> dict[str, float]:
    """Takes the numbers of a sample's configuration, which is YAML. A seed is no parameter."""
    import yaml

    try:
        config = yaml.safe_load(text) if isinstance(text, str | bytes) else None
    except yaml.YAMLError:
        return {}
    config = config.get("sim", config) if isinstance(config, Mapping) else None
    pairs = config.items() if isinstance(config, Mapping) else ()
    return {str(name): float(value) for name, value in pairs if type(value) in (int, float) and name != "seed"}


def _read_sample(file: LayoutFile, group: str, root: Mapping[str, Any]) -> LazyTrajectories:
    """Diffusion-reaction stores its two fields with y first, and shallow water its one field with x first."""
    sides = [axis for axis in AXES if f"{group}/grid/{axis}" in file.arrays]
    lines = [file.numbers(f"{group}/grid/{axis}") for axis in sides]
    settings = _settings(file.attributes(group).get("config", root.get(f"{group}/config")))
    *stored, count = file[f"{group}/data"].shape[1:] or (0,)
    sizes = list(map(len, lines))
    is_reaction = "Du" in settings or (count == 2 and "dam_radius" not in settings)
    is_reversed = is_reaction if sizes == sizes[::-1] else stored != sizes
    axes = " ".join(["time", *(reversed(sides) if is_reversed else sides), "field"])
    trajectories = file.timed(
        file.trajectories(f"{group}/data", axes), file.numbers(f"{group}/grid/t"), f"{group}/grid/t"
    )
    return replace(
        trajectories,
        kind=f'PDEBench, a group for each sample with the axes "{axes}"',
        geometry=geometry_of_lines(lines, list(trajectories.space.values()), f"{file.path}:{group}"),
        settings=[settings],
    )


def _read_samples(file: UserFile) -> list[LazyTrajectories]:
    layout = LayoutFile(file)
    root = layout.attributes()
    return [_read_sample(layout, group, root) for group in _sample_groups(file)]


def _sample_groups(file: UserFile) -> list[str]:
    groups = (key.removesuffix("/data") for key in file.layout if key.endswith("/data"))
    return in_natural_order(group for group in groups if f"{group}/grid/t" in file.layout)


def _read_flow(file: LayoutFile) -> LazyTrajectories:
    """The force does not change in time, and is repeated, since each sample has its own."""
    sides = " ".join(AXES[: len(file["velocity"].shape) - 3])
    parts = [file.trajectories(key, f"trajectory time {sides} field", key) for key in ("velocity", "particles")]
    if "force" in file.arrays:
        force = file.trajectories("force", f"trajectory {sides} field", "force")
        length = parts[0].lengths[0]
        repeated = lambda indices: (np.broadcast_to(u, (length, *u.shape[1:])) for u in force.read(indices))  # noqa: E731
        parts.append(replace(force, lengths=parts[0].lengths, read=repeated))
    keys = ("velocity", "particles", "force")
    parts = [replace(part, fields=components(key, len(part.fields))) for key, part in zip(keys, parts, strict=False)]
    trajectories = file.timed(concat_fields(parts), file.numbers("t"), "t")
    settings = _settings(file.attributes().get("config"))
    return replace(trajectories, kind="PDEBench, incompressible flow", settings=[settings] * len(trajectories.lengths))


TENSORS = TrajectoryReader(
    name="PDEBench",
    notes="The layout with a file for each parameter, whose values are the file's attributes.",
    recognises=lambda file: {"x-coordinate", "t-coordinate"} <= file.layout.keys(),
    read=lambda file: [_read_tensors(LayoutFile(file))],
)
SAMPLES = TrajectoryReader(
    name="PDEBench",
    notes="The layout with a group for each sample. Settings that differ among them are parameters.",
    recognises=lambda file: bool(_sample_groups(file)),
    read=_read_samples,
)
FLOW = TrajectoryReader(
    name="PDEBench",
    notes="The layout of its incompressible flow. Each sample's force is a field that does not change.",
    recognises=lambda file: (
        {"velocity", "particles", "t"} <= file.layout.keys() and len(file.layout["velocity"].shape) in (5, 6)
    ),
    read=lambda file: [_read_flow(LayoutFile(file))],
)
