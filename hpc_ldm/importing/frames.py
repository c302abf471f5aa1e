"""One time of a series: the blocks that hold its fields, joined."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import partial

import numpy as np

from hpc_ldm.errors import HpcLdmError, suggestion
from hpc_ldm.importing.blocks import Block, Mesh, Values

NODES = "nodes"
CELLS = "cells"
_GENERATED = re.compile(r"(f_|function_|Function_)[0-9]+(-[0-9]+|\[[0-9]+\])?")  # FEniCS and Firedrake count so.
_BOOKKEEPING = re.compile(
    r"vtk[A-Z].*|avt[A-Z].*|TimeValue|ObjectId|(Global|Pedigree)(Node|Element|Point|Cell)?I[dD]s?|"
    r"(cell|patch|point|proc|processor)ID|PROC_ID|processor_id|bulk_(node|elem|element|face)_ids|MaterialIDs"
)


@dataclass(frozen=True, eq=False)
class Frame:
    """The pieces of a mesh, and each array over all of them, under keys such as ("nodes", "p")."""

    origin: str
    meshes: Sequence[Mesh]
    arrays: Mapping[tuple[str, str], Values]
    left_out: Mapping[str, Sequence[str]]  # These blocks, with these arrays, have fewer dimensions, as boundaries do.


def is_generated(name: str) -> bool:
    return bool(_GENERATED.fullmatch(name))


def key_parts(key: str, names: Iterable[str]) -> list[str]:
    """A key lists names or patterns between commas, unless it is a name as it stands."""
    return [key] if key in names else [part.strip() for part in key.split(",")]


def is_named(part: str, place: str, name: str) -> bool:
    if part.partition("/")[0] in (NODES, CELLS) and part != name:
        name = f"{place}/{name}"
    return part == name or fnmatchcase(name, part)


def is_wanted(key: str | None, place: str, name: str) -> bool:
    """Arrays that a solver keeps for its own books count only if the key names them exactly."""
    parts = key_parts(key, [name]) if key else ["*"]
    if _BOOKKEEPING.fullmatch(name):
        return name in parts or f"{place}/{name}" in parts
    return any(is_named(part, place, name) for part in parts)


def frame_of(origin: str, blocks: Sequence[Block], key: str | None, may_repeat: bool) -> Frame:
    """`may_repeat` lets a later block replace an earlier one's values, as when a solver writes a step again."""
    blocks = [block for block in blocks if block.mesh.node_count]
    filled = [wanted for block in blocks if _arrays_of(wanted := _wanted_of(block, key))]
    filled = _merged(origin, filled, may_repeat) if len(filled) > 1 else filled
    is_one_mesh = len({block.group or block for block in filled}) == 1
    own = {block: 0 if is_one_mesh else block.mesh.topology.dimension() for block in filled}
    highest = {block.group or block: dimension for block, dimension in sorted(own.items(), key=lambda pair: pair[1])}
    dimensions = [highest[block.group or block] for block in filled]
    kept = [block for block, dimension in zip(filled, dimensions, strict=True) if dimension == max(dimensions)]
    tables = [_arrays_of(block) for block in kept]
    shared = [name for name in (tables or [{}])[0] if all(name in table for table in tables)]
    if kept and not shared:
        first, *_, last = (", ".join(name for _, name in table) for table in tables)
        raise HpcLdmError(
            f"{origin} holds {first} on one mesh, and {last} on another. Name the fields of one mesh, as in "
            f"FILE:{next(iter(tables[0]))[1]}."
        )
    arrays = {name: partial(_joined, [table[name] for table in tables]) for name in shared}
    left_out = {block.group or block.name: [*block.at_nodes, *block.at_cells] for block in filled if block not in kept}
    return Frame(origin, [block.mesh for block in kept], arrays, left_out)


def require_names(origin: str, blocks: Sequence[Block], key: str | None) -> None:
    """Refuses a key that names what the blocks lack."""
    held = [name for block in blocks for name in _arrays_of(block)]
    names = {name for _, name in held}
    if not names or not (key or any(is_wanted(None, *name) for name in held)):
        only = f", but only the bookkeeping of {', '.join(sorted(names))}" if names else ""
        raise HpcLdmError(f"{origin} has no values at its nodes or in its cells{only}. Save a field with the mesh.")
    for part in key_parts(key, names) if key else ():
        if not any(is_wanted(part, *name) for name in held):
            raise HpcLdmError(f"{origin} has no field {part!r}. {suggestion(part, names)}")


def _arrays_of(block: Block) -> dict[tuple[str, str], Values]:
    places = ((NODES, block.at_nodes), (CELLS, block.at_cells))
    return {(place, name): values for place, arrays in places for name, values in arrays.items()}


def _wanted_of(block: Block, key: str | None) -> Block:
    at_nodes = {name: values for name, values in block.at_nodes.items() if is_wanted(key, NODES, name)}
    at_cells = {name: values for name, values in block.at_cells.items() if is_wanted(key, CELLS, name)}
    return replace(block, at_nodes=at_nodes, at_cells=at_cells)


def _merged(origin: str, blocks: Sequence[Block], may_repeat: bool) -> list[Block]:
    """Blocks on the same mesh hold its fields apart."""
    merged: list[Block] = []
    for block in blocks:
        twins = (one for one in merged if one.mesh.has_nodes_of(block.mesh) and one.mesh.has_cells_of(block.mesh))
        if (twin := next(twins, None)) is None:
            merged.append(block)
            continue
        earlier = _arrays_of(twin)
        for name, read in () if may_repeat else _arrays_of(block).items():
            if name in earlier and not np.array_equal(earlier[name](), read()):
                raise HpcLdmError(
                    f"{origin} holds {name[1]} twice on one mesh, with different values. If the series takes turns "
                    'between N runs, add --axes "(time trajectory) node" --size trajectory=N.'
                )
        merged[merged.index(twin)] = replace(
            twin, at_nodes={**twin.at_nodes, **block.at_nodes}, at_cells={**twin.at_cells, **block.at_cells}
        )
    return merged


def _joined(pieces: Sequence[Values]) -> np.ndarray:
    tables = [values.reshape(len(values), -1) for values in (read() for read in pieces) if len(values)]
    return tables[0] if len(tables) == 1 else np.concatenate(tables) if tables else np.empty((0, 1))
