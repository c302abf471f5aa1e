"""Where a problem is solved: on a box, or on a user's mesh."""

import inspect
import logging
import math
import os
from contextlib import suppress
from functools import cached_property, lru_cache
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from hpc_ldm.config.schema import ProblemSettings
from hpc_ldm.data.geometry import Geometry
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.files import sha256
from hpc_ldm.fom.elements import Elements
from hpc_ldm.fom.members import has_mesh
from hpc_ldm.fom.mesh import boundary_facets, box_mesh, checked_mesh
from hpc_ldm.fom.mesh_files import read_mesh
from hpc_ldm.fom.problems import Problem

log = logging.getLogger(__name__)


class Domain:
    """A problem's whole mesh, and the form of its snapshots. The cells of a box are made only when they are needed."""

    def __init__(self, geometry: Geometry, space: tuple[int, ...]) -> None:
        self.geometry = geometry
        self.space = space
        self.dimension = len(space) if geometry.coords is None else geometry.coords.shape[1]
        box_cells = math.factorial(len(space)) * math.prod(side - 1 for side in space)
        self.cell_count = box_cells if geometry.cells is None else len(geometry.cells)

    @cached_property
    def elements(self) -> Elements:
        """The mesh without the nodes that belong to no cell, such as the centre of one of Gmsh's circles."""
        coords = self.geometry.coords
        if coords is None:
            assert self.geometry.extent
            return Elements(*box_mesh(self.geometry.extent, self.space))
        assert self.geometry.cells is not None
        used, cells = np.unique(self.geometry.cells.T, return_inverse=True)
        return Elements(np.ascontiguousarray(coords[used].T), np.ascontiguousarray(cells))

    @cached_property
    def facets(self) -> np.ndarray:
        return boundary_facets(self.elements.cells)

    def snapshots(self, u: np.ndarray) -> np.ndarray:
        """Takes a solution (time, node of `elements`, field) to (time, *space, field)."""
        if u.shape[1] < math.prod(self.space):
            u = u[:, self._nearest_used]
        return u.reshape(len(u), *self.space, -1)

    @cached_property
    def _nearest_used(self) -> np.ndarray:
        return KDTree(self.elements.points.T).query(self.geometry.coords)[1]


def domain_of(kind: type[Problem], settings: ProblemSettings) -> Domain:
    name = settings.name
    if not has_mesh(kind):
        return _box(kind, settings)
    if isinstance(kind.mesh, str | os.PathLike):
        path = _mesh_path(kind, Path(kind.mesh), name)
        return _from_file(path, sha256(path))
    if not isinstance(kind.mesh, tuple | list) or len(kind.mesh) != 2:
        raise HpcLdmError(f"{name}: mesh must be a file's name, or (points, cells), in the body of the class.")
    return _from_arrays(kind, name)


def _box(kind: type[Problem], settings: ProblemSettings) -> Domain:
    name = settings.name
    if not hasattr(kind, "bounds"):
        raise HpcLdmError(f"{name} has no attribute 'bounds' or 'mesh'. See the classes in examples/.")
    if np.shape(kind.bounds) not in ((1, 2), (2, 2), (3, 2)) or not all(low < high for low, high in kind.bounds):
        raise HpcLdmError(f"{name}: bounds must be one to three pairs (low, high), such as ((0, 1),).")
    if not settings.nodes:
        raise HpcLdmError(f"{name} needs problem.nodes, problem.steps and problem.final_time. Set them.")
    sides = [settings.nodes] * len(kind.bounds) if isinstance(settings.nodes, int) else settings.nodes
    if len(sides) != len(kind.bounds):
        raise HpcLdmError(f"problem.nodes is {sides}, but {name} has {len(kind.bounds)} side(s). Give one for each.")
    return Domain(Geometry.of_extent(kind.bounds), tuple(sides))


def _mesh_path(kind: type[Problem], file: Path, name: str) -> Path:
    """Looks beside the file whose class names the mesh, which may be a base class, and then beside the problem's."""
    places = [Path(name.rpartition(":")[0]).parent / file]
    with suppress(OSError, TypeError):
        places.insert(
            0, Path(inspect.getfile(next(base for base in kind.__mro__ if "mesh" in vars(base)))).parent / file
        )
    for path in filter(Path.is_file, places):
        return path
    raise HpcLdmError(f"The mesh of {name}, {places[-1]}, is missing. Name it from the folder of the class's file.")


@lru_cache(1)
def _from_file(path: Path, digest: str) -> Domain:
    return _of_mesh(checked_mesh(*read_mesh(path), str(path)), str(path))


@lru_cache(1)
def _from_arrays(kind: type[Problem], name: str) -> Domain:
    assert isinstance(kind.mesh, tuple | list)
    return _of_mesh(checked_mesh(kind.mesh[0], kind.mesh[1], f"The mesh of {name}"), f"The mesh of {name}")


def _of_mesh(geometry: Geometry, name: str) -> Domain:
    assert geometry.coords is not None
    domain = Domain(geometry, (len(geometry.coords),))
    if unused := len(geometry.coords) - domain.elements.points.shape[1]:
        log.info("%s has %d node(s) in no cell. Each takes the values of the nearest node.", name, unused)
    return domain
