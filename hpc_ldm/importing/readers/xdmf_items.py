"""An XDMF document: its includes and references, and the values of its data items."""

import math
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlparse

import numpy as np

from hpc_ldm.data.hdf5 import open_hdf5
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.importing.blocks import Cache
from hpc_ldm.importing.file_refs import reading
from hpc_ldm.importing.hdf5_storage import values_of
from hpc_ldm.importing.lazy_trajectories import check_size

Element = Any  # This is lxml's.
_DEEPEST = 20
_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}


def attribute(element: Element, *names: str, default: str = "") -> str:
    """Returns the first of these attributes that is given. XDMF has two spellings for many."""
    return next((value.strip() for name in names if (value := element.get(name))), default)


class Document:
    """A file and those that it includes. Entities are expanded only if the file itself defines them."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._roots: dict[Path, Element] = {}
        self._paths: dict[Element, Path] = {}
        self._targets: dict[tuple[Path, str], list[Element]] = {}
        self.root = self._root(path)

    def _root(self, path: Path) -> Element:
        from lxml import etree

        if path not in self._roots:
            parser = etree.XMLParser(resolve_entities="internal", no_network=True, huge_tree=True, remove_comments=True)
            with reading(path):
                self._roots[path] = etree.fromstring(path.read_bytes(), parser)
            self._paths[self._roots[path]] = path
        return self._roots[path]

    def _path_of(self, element: Element) -> Path:
        return self._paths[element.getroottree().getroot()]

    def children(self, element: Element, tag: str) -> list[Element]:
        return [child for child in self._expanded(element, _DEEPEST) if child.tag == tag]

    def _expanded(self, elements: Any, depth: int) -> Iterator[Element]:
        if not depth:
            raise HpcLdmError(f"{self.path} has includes or references that lead in a circle. Mend them.")
        for child in elements:
            if isinstance(child.tag, str) and child.tag.endswith("XInclude}include"):
                yield from self._expanded(self._included(child), depth - 1)
            elif isinstance(child.tag, str) and (reference := child.get("Reference")):
                query = (child.text or "").strip() if reference == "XML" else reference
                yield from self._expanded(self._found(self._path_of(child), f"xpointer({query})")[:1], depth - 1)
            else:
                yield child

    def _included(self, include: Element) -> list[Element]:
        path = self._path_of(include)
        if address := include.get("href"):
            if urlparse(address).netloc:
                raise HpcLdmError(f"{path} includes {address}, which is no local file. Put a copy beside it.")
            path = path.parent / unquote(address.removeprefix("file://"))
        return self._found(path, include.get("xpointer") or "element(/1)")

    def _found(self, path: Path, pointer: str) -> list[Element]:
        if (path, pointer) not in self._targets:
            scheme, _, query = pointer.strip().removesuffix(")").partition("(")
            query = re.sub(r"/([0-9]+)", r"/*[\1]", query) if scheme == "element" else query
            if not (found := self._root(path).xpath(query)):
                raise HpcLdmError(f"{self.path} refers to {pointer}, which {path} does not have. Mend that reference.")
            self._targets[path, pointer] = found
        return self._targets[path, pointer]

    def values_in(self, holder: Element, cache: Cache) -> list[np.ndarray]:
        return [self.values(item, cache) for item in self.children(holder, "DataItem")]

    def signature(self, holder: Element) -> tuple[Any, ...]:
        """Returns something that is equal for elements whose values come from the same place."""
        inner = tuple(map(self.signature, self.children(holder, "DataItem")))
        return (self._path_of(holder), tuple(holder.items()), (holder.text or "").strip(), inner)

    def values(self, item: Element, cache: Cache) -> np.ndarray:
        shape = [int(size) for size in attribute(item, "Dimensions").split()]
        check_size(self.path, 1, math.prod(shape), 1, 1)
        kind = attribute(item, "ItemType", "Type", default="Uniform").lower()
        if kind == "hyperslab":
            selection, source = self.children(item, "DataItem")
            values = self._stored(source, cache, _slices(*self.values(selection, cache).reshape(3, -1)))
        elif kind == "function":
            values = self._computed(item, cache)
        elif kind == "uniform":
            values = self._stored(item, cache, ())
        else:
            raise HpcLdmError(f"{self.path} has a data item of the type {kind}. Import its HDF5 arrays, with --axes.")
        # Writers are often careless about the sizes of a slab, and the mesh checks them later.
        if shape and values.size != math.prod(shape) and kind == "uniform":
            raise HpcLdmError(
                f"{self.path} declares {shape} for {(item.text or '').strip()[:100]}, which has {values.size} values. "
                "Mend its Dimensions, or import the HDF5 arrays with --axes."
            )
        return values.reshape(shape) if shape and values.size == math.prod(shape) else values

    def _computed(self, item: Element, cache: Cache) -> np.ndarray:
        """Knows the functions that put components together."""
        function = re.sub(r"\s", "", attribute(item, "Function")).upper()
        inner = self.values_in(item, cache)
        found = re.fullmatch(r"(?:JOIN\((.*)\)|(.*))", function)
        terms = re.split("[,#]", (found[1] or found[2]) if found else "")
        if not all(re.fullmatch(r"(0\*)?\$[0-9]+(\*0)?", term) for term in terms):
            raise HpcLdmError(
                f"{self.path} computes values by {attribute(item, 'Function')!r}, and only JOIN is followed. Name the "
                "other fields, as in FILE:A,B, or save the series from ParaView."
            )
        columns = [inner[int(re.findall(r"\$([0-9]+)", term)[0])].ravel() for term in terms]
        return np.stack([0 * one if "*" in term else one for one, term in zip(columns, terms, strict=True)], 1)

    def _stored(self, item: Element, cache: Cache, index: tuple[slice, ...]) -> np.ndarray:
        form = attribute(item, "Format", default="XML").upper()
        text = (item.text or "").strip()
        folder = self._path_of(item).parent
        shape = [int(size) for size in attribute(item, "Dimensions").split()] or [-1]
        kind = attribute(item, "NumberType", "DataType", default="Float").lower()
        if form == "XML":
            values = np.array(text.split(), float)
            values = values if kind == "float" else values.astype(np.int64)
            return values.reshape(shape)[index] if index else values
        if form == "BINARY":
            order = {"big": ">", "little": "<"}.get(attribute(item, "Endian").lower(), "=")
            size = "1" if "char" in kind else attribute(item, "Precision", default="4")
            with reading(folder / text):
                stored = np.memmap(
                    folder / text,
                    f"{order}{_KINDS[kind]}{size}",
                    "r",
                    int(attribute(item, "Seek", default="0")),
                    tuple(shape),
                )
                return np.array(stored[index])
        if form not in ("HDF", "HDF5", "H5"):
            raise HpcLdmError(f"{self.path} has values in the format {form}. Save them as HDF, Binary or XML.")
        address, _, slab = text.partition("|")
        name, _, key = (part.strip() for part in address.rpartition(":"))
        file = folder / name
        with reading(f"{file}:{key}"):
            opened = cache.opened(file, partial(open_hdf5, file))
            if (dataset := cache.value((file, key), lambda: opened.get(key))) is None:
                raise HpcLdmError(f"{self.path} refers to {key}, which {file} lacks. Restore it, or mend the name.")
            with values_of(dataset, f"{file}:{key}") as stored:
                if slab:
                    values = np.asarray(stored[_slices(*(part.split() for part in slab.split(":")[:3]))])
                elif len(stored.shape) == len(index):
                    return np.asarray(stored[index])
                else:
                    values = np.asarray(stored[()])
        return values.reshape(shape)[index] if index else values


def _slices(starts: Any, strides: Any, counts: Any) -> tuple[slice, ...]:
    rows = zip(*(map(int, numbers) for numbers in (starts, strides, counts)), strict=True)
    return tuple(slice(start, start + stride * count, stride) for start, stride, count in rows)
