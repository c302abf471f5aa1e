"""Cells as XDMF stores them: a table for one type, or else one list in which each cell begins with its type."""

import numpy as np

from hpc_ldm.data.topology import (
    CORNERS,
    END_OF_FACE,
    LINE,
    LINEAR_TYPE,
    POLYGON,
    POLYHEDRON,
    VERTEX,
    Topology,
    offsets_of,
    ranges,
)

# Each of VTK's types has XDMF's name and number, and its count of nodes, or 0 if each cell gives its own.
XDMF_TYPES = {
    2: ("Polyvertex", 1, 0),
    4: ("Polyline", 2, 0),
    7: ("Polygon", 3, 0),
    5: ("Triangle", 4, 3),
    9: ("Quadrilateral", 5, 4),
    10: ("Tetrahedron", 6, 4),
    14: ("Pyramid", 7, 5),
    13: ("Wedge", 8, 6),
    12: ("Hexahedron", 9, 8),
    42: ("Polyhedron", 16, 0),
    21: ("Edge_3", 34, 3),
    28: ("Quadrilateral_9", 35, 9),
    22: ("Triangle_6", 36, 6),
    23: ("Quadrilateral_8", 37, 8),
    24: ("Tetrahedron_10", 38, 10),
    27: ("Pyramid_13", 39, 13),
    26: ("Wedge_15", 40, 15),
    32: ("Wedge_18", 41, 18),
    25: ("Hexahedron_20", 48, 20),
    33: ("Hexahedron_24", 49, 24),
    29: ("Hexahedron_27", 50, 27),
}
_BY_NUMBER = {number: (kind, count) for kind, (_, number, count) in XDMF_TYPES.items()}
_LAGRANGE = range(68, 75)
_OTHER_NAMES = {VERTEX: 2, LINE: 4}
_UNTWISTED = {8: (9, [0, 1, 3, 2]), 11: (12, [0, 1, 3, 2, 4, 5, 7, 6])}  # VTK's pixel and voxel count along the axes.


def named_type(name: str) -> tuple[int, int] | None:
    """Returns VTK's type and the count of nodes for XDMF's name, which may be shortened, as in Tri_6."""
    stem, _, count = name.lower().partition("_")
    for kind, (full, _, nodes) in XDMF_TYPES.items():
        own_stem, _, own_count = full.lower().partition("_")
        if len(stem) > 2 and own_stem.startswith(stem) and count == own_count:
            return kind, nodes
    return None


def with_plain_types(topology: Topology) -> Topology:
    """Calls a polyline of two nodes a line, and a polyvertex of one a vertex, as VTK does."""
    types = topology.types.copy()
    for (plain, general), size in zip(_OTHER_NAMES.items(), (1, 2), strict=True):
        types[(types == general) & (topology.sizes == size)] = plain
    return Topology(types, topology.offsets, topology.nodes)


def of_mixed(stream: np.ndarray) -> Topology:
    """Raises a ValueError for a type that XDMF does not define, or a list that ends within a cell."""
    stream = stream.astype(np.int64).ravel()
    kind, count = _BY_NUMBER.get(stream[0], (0, 0))
    if count and len(stream) % (count + 1) == 0 and (stream[:: count + 1] == stream[0]).all():
        return Topology.of_table(stream.reshape(-1, count + 1)[:, 1:], kind)
    values = stream.tolist()
    types: list[int] = []
    cells = []
    at = 0
    while at < len(values):
        if values[at] not in _BY_NUMBER:
            raise ValueError(f"cell {len(types)} has the unknown type {values[at]}")
        kind, count = _BY_NUMBER[values[at]]
        nodes, at = _cell_at(values, at + 1, kind, count)
        types.append(kind)
        cells.append(nodes)
    if at > len(values):
        raise ValueError("the list of cells ends within one")
    flat = np.array([node for cell in cells for node in cell], np.int64)
    return Topology(np.array(types, np.uint8), offsets_of(np.array(list(map(len, cells)))), flat)


def _cell_at(values: list[int], at: int, kind: int, count: int) -> tuple[list[int], int]:
    """Returns a cell's nodes, and where the next cell begins."""
    if kind == POLYHEDRON:
        nodes = []
        faces = values[at]
        at += 1
        for _ in range(faces):
            face, at = _cell_at(values, at, POLYGON, 0)
            nodes += [*face, END_OF_FACE]
        return nodes, at
    if not count:
        count = max(0, values[at])
        at += 1
    return values[at : at + count], at + count


def in_xdmf_types(topology: Topology) -> tuple[Topology, int]:
    """Gives each cell the equal type that XDMF has. Also counts those that have none, and keep only their corners."""
    types = topology.types.copy()
    sizes = topology.sizes.copy()
    nodes = topology.nodes.copy()
    reduced = 0
    for kind, size in np.unique(np.stack([types, sizes], 1), axis=0).tolist():
        chosen = (topology.types == kind) & (topology.sizes == size)
        linear = LINEAR_TYPE.get(kind)
        equal = [other for other, (*_, n) in XDMF_TYPES.items() if LINEAR_TYPE.get(other) == linear and n == size]
        if kind in _UNTWISTED:
            types[chosen], order = _UNTWISTED[kind]
            starts = topology.offsets[:-1][chosen, None]
            nodes[starts + np.arange(size)] = topology.nodes[starts + order]
        elif kind in XDMF_TYPES or kind in _OTHER_NAMES:
            types[chosen] = _OTHER_NAMES.get(kind, kind)
        elif kind in _LAGRANGE and equal:
            types[chosen] = equal[0]
        else:
            types[chosen] = _OTHER_NAMES.get(linear or VERTEX, linear)
            sizes[chosen] = CORNERS[linear] if linear else size
            reduced += 0 if linear and CORNERS[linear] == size else int(chosen.sum())
    return Topology(types, offsets_of(sizes), nodes[ranges(topology.offsets[:-1], sizes)]), reduced


def as_mixed(topology: Topology) -> np.ndarray:
    """Takes cells of XDMF's types."""
    numbers = np.zeros(256, np.int64)
    numbers[list(XDMF_TYPES)] = [number for _, number, _ in XDMF_TYPES.values()]
    nodes = topology.nodes.copy()
    counts = topology.sizes.copy()
    for cell in np.flatnonzero(topology.types == POLYHEDRON):
        own = nodes[topology.offsets[cell] : topology.offsets[cell + 1]]
        ends = np.flatnonzero(own == END_OF_FACE)
        own[ends] = np.roll(np.diff(ends, prepend=-1) - 1, -1)  # Each face's size comes before it.
        own[:] = np.roll(own, 1)
        counts[cell] = len(ends)
    is_counted = np.isin(topology.types, [kind for kind, (*_, count) in XDMF_TYPES.items() if not count])
    is_written = np.stack([np.ones_like(is_counted), is_counted], 1)
    heads = np.stack([numbers[topology.types], counts], 1)[is_written]
    return np.insert(nodes, np.repeat(topology.offsets[:-1], is_written.sum(1)), heads)
