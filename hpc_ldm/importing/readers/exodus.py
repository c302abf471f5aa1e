"""Exodus II, through VTK. The nodes stay where the undeformed mesh has them."""

import logging
import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpc_ldm.data.topology import Topology
from hpc_ldm.data.vtk import as_numpy, topology_of, vtk_object
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.importing.blocks import Block, Cache, Mesh, Step, Values
from hpc_ldm.importing.file_refs import FileRef
from hpc_ldm.importing.readers.base import SeriesReader
from hpc_ldm.importing.readers.netcdf import open_netcdf
from hpc_ldm.importing.readers.vtk_blocks import checked_by_vtk, leaves_of

log = logging.getLogger(__name__)

# A restart adds -s002, and each rank's piece .RANKS.RANK.
_NAME = re.compile(r"(?i)(.*\.(?:e|exo|ex2|exoii|exii|exodus|g|gen)(?:-s\.?[0-9]+)?)(?:\.([0-9]+)\.([0-9]+))?")


class _File:
    """An open file, with its variables' own names, which VTK joins into vectors and tensors."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._names = _listing(path)[1]
        self._mesh: Mesh | None = None
        self._reader = vtk_object("IOExodus", "ExodusIIReader")
        reader = self._reader
        with checked_by_vtk(path, is_strict=False):
            reader.SetFileName(str(path))
            reader.UpdateInformation()
            reader.SetApplyDisplacements(False)
            reader.SetSqueezePoints(False)  # Every block then has all the nodes, in the file's order.
            for kind in (reader.NODAL, reader.ELEM_BLOCK):
                reader.SetAllArrayStatus(kind, 1)

    def block(self, step: int) -> Block:
        reader = self._reader
        with checked_by_vtk(self._path, is_strict=False):
            reader.SetTimeStep(step)
            reader.Update()
        grids = [grid for _, grid in leaves_of(reader.GetOutput().GetBlock(0), "") if grid.GetNumberOfCells()]
        if not grids:
            raise HpcLdmError(f"{self._path} has no elements. Save the mesh with the results.")
        if self._mesh is None:
            topology = Topology.joined(list(map(topology_of, grids)), [0] * len(grids))
            self._mesh = Mesh(as_numpy(grids[0].GetPoints().GetData()).copy(), lambda: topology)
        at_nodes = self._variables(reader.NODAL, self._names[0], [grids[0].GetPointData()])
        at_cells = self._variables(reader.ELEM_BLOCK, self._names[1], [grid.GetCellData() for grid in grids])
        return Block(str(self._path), self._mesh, at_nodes, at_cells)

    def _variables(self, kind: int, names: list[str], holders: list[Any]) -> dict[str, Values]:
        """A variable counts if every block has it."""
        variables: dict[str, Values] = {}
        remaining = iter(names)
        for index in range(self._reader.GetNumberOfObjectArrays(kind)):
            arrays = [holder.GetArray(self._reader.GetObjectArrayName(kind, index)) for holder in holders]
            for component in range(self._reader.GetNumberOfObjectArrayComponents(kind, index)):
                name = next(remaining)
                if all(array is not None for array in arrays):
                    variables[name] = partial(_component, arrays, component)
        return variables


def _component(arrays: list[Any], component: int) -> np.ndarray:
    return np.concatenate([as_numpy(one).reshape(one.GetNumberOfTuples(), -1)[:, component] for one in arrays])


def _listing(path: Path) -> tuple[list[float], list[list[str]]]:
    """Reads the times, and the names of the variables at the nodes and in the elements."""
    with open_netcdf(path) as file:
        times = file["time_whole"].to_numpy().tolist() if "time_whole" in file else []
        stored = [file[key].to_numpy() if key in file else () for key in ("name_nod_var", "name_elem_var")]
        return times, [[row.tobytes().partition(b"\0")[0].decode("latin-1").strip() for row in rows] for rows in stored]


def _pieces(path: Path) -> list[Path]:
    found = _NAME.fullmatch(path.name)
    if not (found and found[2]):
        return [path]
    pieces = [
        path.with_name(f"{found[1]}.{found[2]}.{rank:0{len(found[3])}d}") for rank in range(min(int(found[2]), 10**5))
    ]
    if missing := [piece for piece in pieces if not piece.is_file()]:
        raise HpcLdmError(f"{path} is one of {len(pieces)} pieces, and {missing[0]} is missing. Restore it.")
    return pieces


def _read(pieces: list[Path], step: int, cache: Cache) -> list[Block]:
    return [cache.value(piece, partial(_File, piece)).block(step) for piece in pieces]


def _steps(ref: FileRef) -> list[Step]:
    read = partial(_read, _pieces(ref.path))
    times, (names, _) = _listing(ref.path)
    if moving := [name for name in names if re.fullmatch(r"(?i)disp(l|lacement)?_?[xyz]", name)]:
        log.warning("%s: the mesh moves by %s. The values are taken on the undeformed mesh.", ref, ", ".join(moving))
    steps = [Step(f"{ref.path} at time {time:g}", time, partial(read, step)) for step, time in enumerate(times)]
    return steps or [Step(str(ref.path), None, partial(read, 0))]


EXODUS = SeriesReader(
    name="Exodus",
    notes="`.e`, `.exo` or `.ex2`, on the undeformed mesh. One piece such as `out.e.4.0` stands for all.",
    recognises=lambda file: bool(_NAME.fullmatch(file.path.name)) and file.magic.startswith((b"CDF", b"\x89HDF")),
    read=_steps,
    listed=lambda path: _pieces(path)[1:],
)
