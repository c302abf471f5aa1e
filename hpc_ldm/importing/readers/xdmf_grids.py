"""One of XDMF's uniform grids, as a block."""

import math
import re
from functools import partial

import numpy as np

from hpc_ldm.data.topology import Topology
from hpc_ldm.data.xdmf_cells import named_type, of_mixed, with_plain_types
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.importing.arrays import all_stored
from hpc_ldm.importing.blocks import Block, Cache, Mesh, Values
from hpc_ldm.importing.readers.xdmf_items import Document, Element, attribute


def fields_of(document: Document, grid: Element) -> dict[tuple[str, str], Element]:
    """Finds the attributes that lie at the nodes or in the cells, by that place and their name."""
    fields = {}
    for element in document.children(grid, "Attribute"):
        centre = attribute(element, "Center", default="Node").lower()
        if _is_finite_element(element):
            centre = "cell" if attribute(element, "ElementDegree") == "0" else "node"
        if centre in ("node", "cell"):
            fields[f"{centre}s", attribute(element, "Name", default="u")] = element
    return fields


def _is_finite_element(element: Element) -> bool:
    return attribute(element, "ItemType") == "FiniteElementFunction"


def block_of(document: Document, grid: Element, fields: dict[tuple[str, str], Element], cache: Cache) -> Block:
    topology, geometry = (_part(document, grid, tag) for tag in ("Topology", "Geometry"))
    signature = (document.signature(topology), document.signature(geometry))
    mesh = cache.value(signature, partial(_mesh, document, topology, geometry, cache))
    arrays: dict[str, dict[str, Values]] = {"nodes": {}, "cells": {}}
    for (place, name), element in fields.items():
        read = _at_corners if _is_finite_element(element) else _field
        arrays[place][name] = partial(read, document, element, mesh, place, cache)
    return Block(attribute(grid, "Name", default="a grid"), mesh, arrays["nodes"], arrays["cells"])


def _part(document: Document, grid: Element, tag: str) -> Element:
    """A grid that names no mesh has that of its collection, or the file's only one."""
    for holder in (grid, *grid.iterancestors()):
        if own := document.children(holder, tag):
            return own[0]
    shared = {document.signature(one): one for one in document.root.iter(tag)}
    if len(shared) != 1:
        raise HpcLdmError(
            f"{document.path} has {len(shared) or 'no'} meshes, and the grid {attribute(grid, 'Name')!r} names none. "
            "Import its HDF5 arrays, with --axes."
        )
    return next(iter(shared.values()))


def _mesh(document: Document, topology: Element, geometry: Element, cache: Cache) -> Mesh:
    layout = attribute(geometry, "GeometryType", "Type", default="XYZ").upper()
    kind = attribute(topology, "TopologyType", "Type")
    items = [all_stored(values, f"{document.path}: the geometry") for values in document.values_in(geometry, cache)]
    sides = None
    if re.fullmatch(r"(?i)[23]D(S|Rect|CoRect)Mesh", kind):  # Its sizes, origin and steps come with z first.
        sides = tuple(int(size) for size in reversed(attribute(topology, "Dimensions", "NumberOfElements").split()))
    if sides and layout.startswith("ORIGIN"):
        origin, step = (values.ravel()[::-1] for values in items)
        return Mesh(
            sides=sides, lines=tuple(a + h * np.arange(n) for a, h, n in zip(origin, step, sides, strict=False))
        )
    if sides and layout.startswith("VX"):
        lines = tuple(values.ravel() for values in items)
        return Mesh(sides=tuple(map(len, lines)), lines=lines)
    if layout in ("X_Y", "X_Y_Z"):
        points = np.stack([values.ravel() for values in items], 1)
    elif layout in ("X", "XY", "XYZ") and items:
        points = items[0].reshape(-1, len(layout))
    else:
        raise HpcLdmError(f"{document.path} has the geometry {layout}. Import its HDF5 arrays, with --axes.")
    if sides:
        return Mesh(points, sides=sides)
    return Mesh(points, partial(_cells, document, topology, points))


def _cells(document: Document, element: Element, points: np.ndarray) -> Topology:
    kind = attribute(element, "TopologyType", "Type")
    with Cache() as cache:
        items = document.values_in(element, cache)
    nodes = all_stored(items[0], f"{document.path}: the topology") if items else np.arange(len(points))
    if kind.lower() == "mixed":
        topology = of_mixed(nodes)
    else:
        width = int(attribute(element, "NodesPerElement", default="0")) or (nodes.shape[1] if nodes.ndim == 2 else 1)
        if named := named_type(kind):
            topology = Topology.of_table(nodes.reshape(-1, named[1] or width), named[0])
        elif kind or not (guessed := Topology.guessed(nodes.reshape(-1, width).astype(np.int64), points)):
            topology = Topology.of_table(nodes.reshape(-1, width), 2)  # An unknown cell still has its nodes.
        else:
            topology = guessed
    first = int(attribute(element, "BaseOffset", default="0"))
    return with_plain_types(
        Topology(topology.types, topology.offsets, np.where(topology.nodes < 0, -1, topology.nodes - first))
    )


def _count(mesh: Mesh, place: str) -> int:
    if place == "nodes":
        return mesh.node_count
    return int(np.prod([max(1, side - 1) for side in mesh.sides])) if mesh.sides else len(mesh.topology)


def _field(document: Document, element: Element, mesh: Mesh, place: str, cache: Cache) -> np.ndarray:
    values = document.values_in(element, cache)[0]
    count = _count(mesh, place)
    return values.reshape(count, -1) if values.size % count == 0 else values.reshape(-1, 1)


def _at_corners(document: Document, element: Element, mesh: Mesh, place: str, cache: Cache) -> np.ndarray:
    """Reads FEniCS's checkpoints: each cell's degrees of freedom, one component after another and corners first."""
    family, degree, shape = (attribute(element, f"Element{key}") for key in ("Family", "Degree", "Cell"))
    listed, values = (one.ravel() for one in document.values_in(element, cache)[:2])
    cells = mesh.topology.table()
    refusal = HpcLdmError(
        f"{document.path} holds {attribute(element, 'Name')} as a checkpoint of {family} elements of degree {degree} "
        f"on {shape} cells, which give no single value at each node. Project it to CG 1 or DG 0, and save that."
    )
    if cells is None or family not in ("CG", "P", "Q", "Lagrange", *(("DG", "DQ") if degree == "0" else ())):
        raise refusal
    numbers = listed.astype(np.int64).reshape(len(cells), -1)
    if place == "cells":
        return values[numbers]
    corners = cells.shape[1]
    is_simplex = shape in ("interval", "triangle", "tetrahedron", "")
    each = math.comb(int(degree) + corners - 1, corners - 1) if is_simplex else corners
    if numbers.shape[1] % each or not (is_simplex or degree == "1"):
        raise refusal
    at_corners = numbers.reshape(len(cells), -1, each)[..., :corners].swapaxes(1, 2)
    for order in (slice(None), [0, 1, 3, 2, 4, 5, 7, 6][:corners])[: 1 if is_simplex else 2]:
        at_nodes = np.zeros((mesh.node_count, at_corners.shape[2]), np.int64)
        at_nodes[cells] = at_corners[:, order]
        if np.array_equal(at_nodes[cells], at_corners[:, order]):
            return values[at_nodes]
    raise refusal
