"""Where a snapshot's values lie: at the nodes of a mesh, or on a uniform grid."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hpc_ldm.data.hdf5 import new_hdf5, open_hdf5
from hpc_ldm.data.manifest import Extent, Manifest, StoredFile
from hpc_ldm.data.topology import TOPOLOGY_ARRAYS, Topology
from hpc_ldm.data.trajectory import check_scale, real_array
from hpc_ldm.errors import HpcLdmError

MESH_NAME = "coords.h5"
MESH_ARRAYS = ("coords", "cells", *TOPOLOGY_ARRAYS)


@dataclass(frozen=True, eq=False)
class Geometry:
    """A mesh's nodes and cells, or a grid's extent. All are None for a grid without coordinates."""

    coords: np.ndarray | None = None  # (node, dimension), on a mesh
    cells: np.ndarray | None = None  # (cell, corner), if the cells are all alike
    extent: Extent | None = None  # Only a grid has one.
    topology: Topology | None = None  # It has the cells with their types, where a file gave those.

    @staticmethod
    def of_nodes(values: Any, name: str, cells: np.ndarray | None = None) -> "Geometry":
        coords = real_array(values, name, np.float64)
        if coords.ndim != 2 or not 1 <= coords.shape[1] <= 3:
            raise HpcLdmError(f"{name} has shape {coords.shape}. It must be (node, dimension), in 1 to 3 dimensions.")
        if (coords == coords[:1]).all():
            raise HpcLdmError(f"{name} has no two different points. Give each node's position.")
        check_scale(coords, name)
        return Geometry(coords, cells)

    @staticmethod
    def of_extent(ends: Iterable[Sequence[float]] | None) -> "Geometry":
        return Geometry(extent=None if ends is None else tuple((float(first), float(last)) for first, last in ends))

    @staticmethod
    def of_arrays(arrays: Mapping[str, np.ndarray]) -> "Geometry":
        return Geometry(arrays.get("coords"), arrays.get("cells"), topology=Topology.of_arrays(arrays))

    def with_topology(self, topology: Topology | None) -> "Geometry":
        if not topology:
            return replace(self, cells=None, topology=None)
        return replace(self, cells=topology.table() if topology.points is None else None, topology=topology)

    @property
    def is_in_cells(self) -> bool:
        """Tells whether `coords` are the centres of the topology's cells."""
        return self.topology is not None and self.topology.points is not None

    def places(self, sides: Sequence[int]) -> np.ndarray:
        """Returns (node, dimension) in the order of a flattened snapshot. A grid with no extent counts its points."""
        if self.coords is not None:
            return self.coords
        return grid_points(self.extent or [(0, side - 1) for side in sides], sides)

    def typed_cells(self) -> Topology | None:
        """Returns the cells with their own types, or else with the types that their shapes suggest."""
        if self.topology is None and self.coords is not None and self.cells is not None and len(self.cells):
            return Topology.guessed(self.cells, spanning(self.coords))
        return self.topology

    @staticmethod
    def read(folder: Path, manifest: Manifest) -> "Geometry":
        if manifest.coords is None:
            return Geometry(extent=manifest.extent)
        if fault := manifest.coords.fault(folder, thorough=True):
            raise HpcLdmError(f"{fault}. {manifest.remedy()}")
        with open_hdf5(folder / manifest.coords.file) as file:
            return Geometry.of_arrays({name: values[()] for name, values in file.items()})

    def write(self, folder: Path) -> StoredFile | None:
        if self.coords is None:
            return None
        with new_hdf5(folder / MESH_NAME) as (file, _):
            for name, values in self.arrays().items():
                file.create_dataset(name, data=values, fletcher32=True)
        return StoredFile.of(folder / MESH_NAME)

    def arrays(self) -> dict[str, np.ndarray]:
        named = {"coords": self.coords, "cells": self.cells, **(self.topology.arrays() if self.topology else {})}
        return {name: values for name, values in named.items() if values is not None}

    def digest(self) -> str:
        """Hashes the mesh or the extent. Positions count to a millionth, since machines round a sine differently."""
        parts: list[np.ndarray] = [np.array(self.extent or (), np.float32)]
        if self.coords is not None:
            length = np.ptp(self.coords, axis=0).max()
            parts += [np.array(length, np.float32), np.round(self.coords / length * 2**20).astype(np.int64)]
        if self.cells is not None:
            parts.append(self.cells.astype(np.int64))
        return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()


def lattice_points(lines: Sequence[np.ndarray]) -> np.ndarray:
    """Returns every combination (point, line) of the lines' values. The last line varies fastest."""
    return np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(-1, len(lines))


def grid_points(extent: Iterable[Sequence[float]], sides: Sequence[int]) -> np.ndarray:
    return lattice_points([np.linspace(first, last, side) for (first, last), side in zip(extent, sides, strict=True)])


def checked_cells(values: Any, nodes: int, name: str) -> np.ndarray:
    """Checks node numbers (cell, corner) that a user's code gives."""
    cells = real_array(values, name, np.float64)
    if cells.ndim != 2 or not len(cells) or not 2 <= cells.shape[1] <= 8:
        raise HpcLdmError(f"{name} has shape {cells.shape}. It must be (cell, corner), with 2 to 8 corners.")
    if (wrong := np.argwhere((cells < 0) | (cells >= nodes) | (cells != np.floor(cells)))).size:
        cell, corner = wrong[0]
        raise HpcLdmError(
            f"{name}[{cell}, {corner}] is {cells[cell, corner]:.12g}, but the nodes count from 0 to {nodes - 1}."
        )
    return cells.astype(np.int64)


def in_space(coords: np.ndarray) -> np.ndarray:
    """Pads (node, dimension) with zeros to three dimensions."""
    return np.pad(coords, [(0, 0), (0, 3 - coords.shape[1])]) if coords.shape[1] < 3 else coords


def varying_axes(coords: np.ndarray) -> np.ndarray:
    """Marks the columns of (node, dimension) that vary, as a plane mesh's z does not."""
    lengths = np.ptp(coords, axis=0)
    return lengths > 1e-12 * lengths.max()


def spanning(coords: np.ndarray) -> np.ndarray:
    """Keeps the columns of (node, dimension) that vary."""
    return coords[:, varying_axes(coords)]
