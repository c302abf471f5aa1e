"""Settings of the convolutional model that statistics cannot choose."""

import math

from hpc_ldm.config.schema import AXES
from hpc_ldm.model.alternative import Alternative
from hpc_ldm.model.conv.defaults import MOST_LATENT_POINTS, level_widths
from hpc_ldm.model.conv.grid import grid_sides
from hpc_ldm.model.data_statistics import DataStatistics
from hpc_ldm.model.spec import ModelSpec


def same_everywhere(spec: ModelSpec, statistics: DataStatistics) -> Alternative | None:
    """A mirror and augmented copies carry what is learnt to other places. Its ghost points are cheap only in 1D.

    They help most long after a pilot's times, and do clear harm where places differ, so a small loss goes to them.
    """
    if len(grid_sides(spec)) > 1 or spec.settings.boundary != "zero" or not statistics.is_flat(0):
        return None
    copies = (
        {} if statistics.is_mesh or spec.settings.pooled_levels else {"train.augmentation": 0.3, "train.stretch": 2.0}
    )
    return Alternative("a mirrored boundary", {"model.boundary": "mirror"}, margin=0.65, companions=copies)


def shifted_windows(spec: ModelSpec, statistics: DataStatistics) -> Alternative | None:
    """Runs from unlike states on a ring mostly follow an equation that is the same everywhere. A pilot shows if not.

    It cannot show the gain, which comes once a long run would overfit. So a small loss goes to the shifts.
    """
    has_source = set(AXES).intersection(spec.settings.parameter_scales or ())
    starts_alike = statistics.training_set.shared_initial_state() is not None
    if not any(spec.periods or ()) or statistics.is_mesh or has_source or starts_alike:
        return None
    return Alternative("shifted windows", {"train.shifts": True}, margin=0.85)


def more_channels(spec: ModelSpec, statistics: DataStatistics) -> Alternative | None:
    """Chaos needs both. A short pilot understates what a larger state gains, so a small loss goes to it."""
    channels = 2 * (spec.settings.latent_channels or 1)
    if channels > spec.settings.channels:
        return None
    companions = {"model.widths": spec.settings.widths, "train.substeps": 2}
    # With parameters, a pilot's errors also grow where it has not learnt their effect yet.
    differ_by_starts = not spec.parameters and statistics.training_set.shared_initial_state() is None
    settings = {"model.latent_channels": channels}
    return Alternative("a larger state and finer steps", settings, 0.9, companions, suits_chaos=differ_by_starts)


def finer_grid(spec: ModelSpec, statistics: DataStatistics) -> Alternative | None:
    """It is dear, and no use where the latent state has many more numbers than the data has modes."""
    sides = grid_sides(spec)
    levels = len(spec.settings.widths or ()) - 1
    points = math.prod(math.ceil(side / 2**levels) for side in sides)
    pooled = spec.settings.pooled_levels or 0
    if levels <= pooled or points > min(MOST_LATENT_POINTS, 3 * statistics.rank(1e-2)):
        return None
    same_channels = {"model.latent_channels": spec.settings.latent_channels}
    return Alternative("a finer latent grid", {"model.widths": level_widths(levels, pooled)}, companions=same_channels)
