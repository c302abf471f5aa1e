"""Settings of the convolutional model that statistics cannot choose, each of which is worth a pilot run."""

import math
from typing import Any

from hpc_ldm.config.schema import for_each
from hpc_ldm.model.conv.defaults import MOST_LATENT_POINTS, level_widths
from hpc_ldm.model.conv.grid import grid_sides
from hpc_ldm.model.data_statistics import DataStatistics
from hpc_ldm.model.spec import ModelSpec

_Proposed = tuple[str, dict[str, Any]] | None


def finer_grid(spec: ModelSpec, _: DataStatistics) -> _Proposed:
    levels = len(spec.settings.widths or ()) - 1
    if levels < 1 or math.prod(math.ceil(side / 2**levels) for side in grid_sides(spec)) > MOST_LATENT_POINTS:
        return None
    return "a finer latent grid", {"model.widths": level_widths(levels)}


def more_channels(spec: ModelSpec, _: DataStatistics) -> _Proposed:
    channels = 2 * (spec.settings.latent_channels or 1)
    if channels > spec.settings.channels:
        return None
    return "more latent channels", {"model.latent_channels": channels, "model.widths": spec.settings.widths}


def mirror(spec: ModelSpec, statistics: DataStatistics) -> _Proposed:
    """Its ghost points are cheap only in 1D."""
    sides = grid_sides(spec)
    if for_each(spec.settings.boundary, len(sides)) != ["zero"] or not statistics.is_flat(0):
        return None
    return "a mirrored boundary", {"model.boundary": "mirror"}
