"""XDMF's collections, as time steps. FEniCS writes a collection for each field, and other solvers one for all."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from hpc_ldm.importing.blocks import Block, Cache, Step
from hpc_ldm.importing.file_refs import FileRef
from hpc_ldm.importing.frames import is_generated, is_wanted
from hpc_ldm.importing.readers.base import SeriesReader
from hpc_ldm.importing.readers.xdmf_grids import block_of, fields_of
from hpc_ldm.importing.readers.xdmf_items import Document, Element, attribute

log = logging.getLogger(__name__)

_Timed = tuple[float | None, list[Element]]  # It has a time, and the uniform grids of that time.


@dataclass
class _Pass:
    """One pass through time. A file has several if it holds several runs, or a restart."""

    grids: dict[float, list[Element]] = field(default_factory=dict)
    times: dict[str, set[float]] = field(default_factory=dict)  # Each field has values at these.


def _uniform_grids(document: Document, grid: Element) -> list[Element]:
    inner = document.children(grid, "Grid")
    return [leaf for one in inner for leaf in _uniform_grids(document, one)] if inner else [grid]


def _time_of(document: Document, grid: Element) -> float | None:
    for holder in (grid, *_uniform_grids(document, grid)):
        for time in document.children(holder, "Time"):
            with Cache() as cache:
                values = [attribute(time, "Value")] if attribute(time, "Value") else document.values_in(time, cache)
            return float(np.ravel(values)[0])
    return None


def _collection_times(document: Document, collection: Element, grids: list[Element]) -> list[float | None]:
    for time in document.children(collection, "Time"):
        kind = attribute(time, "TimeType", "Type").lower()
        with Cache() as cache:
            values = np.ravel(document.values_in(time, cache))
        if kind == "list" and len(values) >= len(grids):
            return values[: len(grids)].tolist()
        if kind == "hyperslab":
            return (values[0] + values[1] * np.arange(len(grids))).tolist()
    return [_time_of(document, grid) for grid in grids]


def _collections(document: Document, holder: Element) -> Iterator[list[_Timed]]:
    """Yields the steps of each temporal collection. Those of a spatial collection are pieces, and come as one."""
    for grid in document.children(holder, "Grid"):
        if attribute(grid, "CollectionType").lower() == "temporal":
            grids = document.children(grid, "Grid")
            times = _collection_times(document, grid, grids)
            yield [(time, _uniform_grids(document, one)) for time, one in zip(times, grids, strict=True)]
        elif pieces := [step for steps in _collections(document, grid) for step in steps]:
            by_time: dict[float | None, list[Element]] = {}
            for time, leaves in pieces:
                by_time.setdefault(time, []).extend(leaves)
            yield list(by_time.items())


def _names(document: Document, grids: list[Element], key: str | None) -> set[str]:
    fields = (one for grid in grids for one in fields_of(document, grid))
    return {"f_N" if is_generated(name) else name for place, name in fields if is_wanted(key, place, name)}


def _plan(document: Document, key: str | None) -> tuple[list[_Timed], list[str]]:
    """Lists the steps, and the fields that are left out because some steps lack them."""
    domains = document.children(document.root, "Domain")
    collections = [steps for domain in domains for steps in _collections(document, domain)]
    if not collections:
        grids = [grid for domain in domains for grid in document.children(domain, "Grid")]
        collections = [[(_time_of(document, grid), _uniform_grids(document, grid))] for grid in grids]
        if timed := [steps for steps in collections if steps[0][0] is not None]:
            collections = timed
        else:
            return [(None, [leaf for steps in collections for leaf in steps[0][1]])] if grids else [], []
    is_timed = all(time is not None for steps in collections for time, _ in steps)
    passes: list[_Pass] = []
    for steps in collections:
        at = 0
        for index, (time, grids) in enumerate(steps):
            moment = time if is_timed and time is not None else float(index)
            names = _names(document, grids, key)
            while at < len(passes) and any(moment in passes[at].times.get(name, ()) for name in names - _shared(names)):
                at += 1
            passes += [_Pass() for _ in range(at + 1 - len(passes))]
            passes[at].grids.setdefault(moment, []).extend(grids)
            for name in names:
                passes[at].times.setdefault(name, set()).add(moment)
    planned: list[_Timed] = []
    left_out: list[str] = []
    for one in passes:
        common = max(one.times.values(), key=len, default=set(one.grids))
        common = set.intersection(common, *one.times.values()) if key else common
        left_out += [name for name, times in one.times.items() if not times >= common]
        planned += [(time if is_timed else None, grids) for time, grids in one.grids.items() if time in common]
    return planned, list(dict.fromkeys(left_out))


def _shared(names: set[str]) -> set[str]:
    """Two fields may both have generated names."""
    return names & {"f_N"}


def _opened(ref: FileRef) -> tuple[Document, list[_Timed], list[str]]:
    document = Document(ref.path)
    return document, *_plan(document, ref.key)


def _read(ref: FileRef, index: int, cache: Cache) -> list[Block]:
    document, steps, left_out = cache.value(ref, partial(_opened, ref))
    grids = steps[index][1]
    fields = [{one: own for one, own in fields_of(document, grid).items() if one[1] not in left_out} for grid in grids]
    return [block_of(document, grid, own, cache) for grid, own in zip(grids, fields, strict=True)]


def _origin(path: Path, index: int, time: float | None, count: int) -> str:
    return str(path) if count == 1 else f"{path} at time {index if time is None else time:g}"


def _steps(ref: FileRef) -> list[Step]:
    _, steps, left_out = _opened(ref)
    if left_out:
        log.warning("%s: these are not in every step, and are left out: %s.", ref, ", ".join(left_out))
    return [
        Step(_origin(ref.path, index, time, len(steps)), time, partial(_read, ref, index))
        for index, (time, _) in enumerate(steps)
    ]


XDMF = SeriesReader(
    name="XDMF",
    notes="With its includes, references and slabs. FEniCS's checkpoints give their values at the cells' corners.",
    recognises=lambda file: file.suffix in (".xdmf", ".xmf", ".xdmf2", ".xmf2", ".xdmf3", ".xmf3"),
    read=_steps,
)
