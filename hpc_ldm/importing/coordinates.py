"""From users' coordinates and cells to a geometry."""

import math
from collections.abc import Sequence

import numpy as np

from hpc_ldm.data.geometry import Geometry, lattice_points
from hpc_ldm.data.topology import Topology
from hpc_ldm.data.trajectory import check_scale, real_array
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.importing.tables import Table

_EVEN = 1e-2  # Steps that differ by less than this share count as even.


def geometry_of_lines(lines: Sequence[np.ndarray], sides: Sequence[int], name: object) -> Geometry:
    """A grid's coordinates along each side. Uneven ones make it a mesh."""
    lines = [real_array(line, f"{name}: the coordinates", np.float64) for line in lines]
    if (lengths := [line.size for line in lines]) != list(sides):
        raise HpcLdmError(f"{name} has {lengths} coordinates, but the grid's sides are {list(sides)}. Check --axes.")
    for line in lines:
        check_scale(line, f"{name}: the domain")
    steps = [(line[-1] - line[0]) / max(1, len(line) - 1) for line in lines]
    if not all(np.allclose(np.diff(line), step, _EVEN, 0) for line, step in zip(lines, steps, strict=True)):
        cells = Topology.of_grid([side for side in sides if side > 1])
        is_ordered = all((np.diff(line) * step > 0).all() for line, step in zip(lines, steps, strict=True))
        return Geometry.of_nodes(lattice_points(lines), str(name)).with_topology(cells if is_ordered else None)
    return Geometry(extent=tuple((float(line[0]), float(line[-1])) for line in lines) if all(steps) else None)


def geometry_of_tables(tables: Sequence[Table], space: dict[str, int]) -> Geometry:
    name = ", ".join(str(table.ref) for table in tables)
    nodes = math.prod(space.values())
    if "node" not in space:
        wanted = "one column, of the coordinates along one side. For a mesh, name the axis node"
        lines = [table.read(lambda values: values.shape[1] == 1, wanted).values[:, 0] for table in tables]
        return geometry_of_lines(lines, list(space.values()), name)
    wanted = f"a row of 1 to 3 coordinates for each of the {nodes} nodes"
    columns = [table.read(lambda v: len(v) == nodes and v.shape[1] <= 3, wanted).values for table in tables]
    return Geometry.of_nodes(np.hstack(columns), name)


def cells_of(table: Table, nodes: int) -> np.ndarray:
    """Reads the cells (cell, corner). They count from 1 if they reach the number of nodes, as MATLAB's do."""
    cells = table.read(lambda values: 2 <= values.shape[1] <= 8, "a row of 2 to 8 node numbers for each cell").values
    if cells.max() == nodes:
        cells = cells - 1
    if (wrong := np.argwhere((cells < 0) | (cells >= nodes) | (cells % 1 != 0))).size:
        raise HpcLdmError(
            f"{table.ref}: cell {wrong[0, 0]} names no node of the {nodes}. Count them from 0, or from 1."
        )
    return cells.astype(np.int64)
