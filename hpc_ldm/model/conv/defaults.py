"""The settings that only the convolutional model reads: what they must satisfy, and what they are if left open."""

import math
from typing import Any

from hpc_ldm.config.schema import Boundary, ModelSettings
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.kernels.shapes import Shape
from hpc_ldm.model.conv.grid import axes_with
from hpc_ldm.model.data_statistics import MOST_WHOLE_NODES, DataStatistics
from hpc_ldm.model.spec import ModelSpec

_LATENT_POINTS = 16
MOST_LATENT_POINTS = 256
_MOST_MODES = 64
_EMBEDDING = 64
_COARSE_POINTS = 1024
# A large grid is pooled to at most so many cells, as far as each side keeps so many.
_MOST_CELLS = 2**13
_FEWEST_CELLS = 8
_NOVEL = 0.4


def check_settings(given: ModelSettings, sides: Shape) -> None:
    """Refuses levels or boundaries that do not suit a grid of these sides."""
    if given.widths and 2 ** (len(given.widths) - 1) >= max(2, *sides):
        raise HpcLdmError(
            f"model.widths has {len(given.widths)} levels, and each halves the grid, which is only {sides}. "
            "Give fewer, or use the preset of this dataset's problem."
        )
    if given.pooled_levels and given.pooled_levels >= (levels := len(given.widths or ()) or _levels(sides, 0)):
        raise HpcLdmError(
            f"model.pooled_levels = {given.pooled_levels} leaves none of {levels} levels. Give at most {levels - 1}."
        )
    if isinstance(given.boundary, list) and len(given.boundary) != len(sides):
        raise HpcLdmError(
            f"model.boundary has {len(given.boundary)} sides, but the grid has {len(sides)}. Give one for each."
        )


def local_recipe(given: ModelSettings, statistics: DataStatistics) -> dict[str, Any]:
    """Runs on a large grid that have little in common need their equation learnt, cell by cell.

    That takes a fine latent grid and a small network. Each window then holds many cases, so a few make a batch.
    """
    pooled = _pooled_levels(statistics.nodes.sides) if given.pooled_levels is None else given.pooled_levels
    if (
        given.widths
        or given.modes
        or not (pooled and _pooled_levels(statistics.nodes.sides))
        or statistics.novelty < _NOVEL
    ):
        return {}
    model = {"model.widths": [16] * (pooled + 1), "model.pooled_levels": pooled, "model.channels": 16, "model.modes": 0}
    return model | {"train.batch_size": 4, "train.decoded": 2}


def complete_spec(spec: ModelSpec, statistics: DataStatistics) -> ModelSpec:
    """Works out the latent channels, the levels, the POD modes, the boundary, the modulation and the grid."""
    given = spec.settings
    modes = _modes(statistics) if given.modes is None else given.modes
    sides = _wanted_sides(statistics, modes)
    channels = given.latent_channels or min(1024, (len(spec.fields) + 1) * (2 if given.second_order else 1))
    boundary = given.boundary or _boundary(statistics)
    pooled = _pooled_levels(sides) if given.pooled_levels is None else given.pooled_levels
    levels = len(given.widths or ()) or _levels(sides, statistics.rank(1e-2) / channels)
    pooled = min(pooled, levels - 1)
    widths = given.widths or level_widths(levels, pooled)
    gaps = {
        "pooled_levels": pooled,
        "activation": given.activation or "elu",
        "latent_channels": channels,
        "widths": widths,
        "modes": modes,
        "boundary": boundary,
    }
    settings = given.model_copy(update=gaps | {"embedding": _embedding(given, bool(spec.inputs))})
    periodic = axes_with("periodic", settings, len(sides))
    closed = [axis for axis in periodic if statistics.is_closed(axis)]
    factor = 2 ** len(widths)
    grid = list(sides)
    for axis, side in enumerate(sides):
        # The encoder pads a lattice to a length that the levels can halve, but padding would break a period.
        if statistics.nodes.lattice is None or axis in periodic:
            distinct_points = side - 1 if axis in closed else side
            grid[axis] = factor * math.ceil(distinct_points / factor)
    interpolates = statistics.is_mesh or closed or tuple(grid) != spec.space
    periods = statistics.periods(periodic)
    return spec.model_copy(
        update={"settings": settings, "grid": tuple(grid) if interpolates else None, "periods": periods}
    )


def _embedding(given: ModelSettings, has_inputs: bool) -> int:
    """An equation is affine in a rate, and an affine modulation carries that past the trained range."""
    if given.embedding is not None:
        return given.embedding
    has_only_a_rate = given.parameter_scales == ["rate"] and given.time_input == "none" and not given.fast_start
    return 0 if has_only_a_rate and not has_inputs else _EMBEDDING


def _modes(statistics: DataStatistics) -> int:
    """Only a mesh whose snapshots are made of few modes gets any. A rank near the sample's size would say nothing."""
    are_few = statistics.rank(1e-2) <= min(_MOST_MODES / 2, len(statistics.snapshots) / 3)
    return min(_MOST_MODES, len(statistics.snapshots), statistics.rank(1e-4)) if statistics.is_mesh and are_few else 0


def _wanted_sides(statistics: DataStatistics, modes: int) -> Shape:
    """Where POD modes hold an irregular mesh's detail, a coarse grid will do."""
    nodes = statistics.nodes
    if not modes or nodes.lattice is not None:
        return nodes.sides
    shrink = max(1, math.prod(nodes.sides) / max(_COARSE_POINTS, len(nodes.places) / 4)) ** (1 / len(nodes.sides))
    return tuple(max(2, round(side / shrink)) for side in nodes.sides)


def _pooled_levels(sides: Shape) -> int:
    if math.prod(sides) <= MOST_WHOLE_NODES:
        return 0
    wanted = math.ceil(math.log2(math.prod(sides) / _MOST_CELLS) / len(sides))
    return max(0, min(wanted, int(math.log2(min(side for side in sides if side > 1) / _FEWEST_CELLS))))


def _levels(sides: Shape, least_points: float) -> int:
    def points(levels: int) -> int:
        return math.prod(math.ceil(side / 2**levels) for side in sides)

    levels = min(range(1, 21), key=lambda levels: abs(math.log(points(levels) / _LATENT_POINTS)))
    while levels > 1 and points(levels) < least_points and points(levels - 1) <= MOST_LATENT_POINTS:
        levels -= 1
    return levels


def level_widths(levels: int, pooled: int) -> list[int]:
    narrow = pooled + (levels - pooled) // 2  # The fine levels cost the most.
    return [32] * (levels - narrow) + [16] * narrow


def _boundary(statistics: DataStatistics) -> Boundary | list[Boundary]:
    axes = range(len(statistics.nodes.sides))
    found: list[Boundary] = ["periodic" if statistics.is_periodic(axis) else "zero" for axis in axes]
    return found[0] if len(set(found)) == 1 else found
