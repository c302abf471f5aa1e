"""The uniform grid that the convolutions see, and what lies beyond its sides."""

from hpc_ldm.config.schema import Boundary, ModelSettings
from hpc_ldm.kernels.shapes import Shape
from hpc_ldm.model.spec import ModelSpec


def grid_sides(spec: ModelSpec) -> Shape:
    """The grid is the snapshots' own, unless they are interpolated to another."""
    return spec.grid or spec.space


def axes_with(boundary: Boundary, settings: ModelSettings, dimension: int) -> tuple[int, ...]:
    """Lists the grid's axes that have this boundary condition."""
    boundaries = settings.boundary if isinstance(settings.boundary, list) else [settings.boundary] * dimension
    return tuple(axis for axis, its in enumerate(boundaries) if its == boundary)
