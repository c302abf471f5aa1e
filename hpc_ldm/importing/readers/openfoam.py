"""An OpenFOAM case, through VTK: the values in the cells of the internal mesh."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from hpc_ldm.data.vtk import vtk_object
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.importing.blocks import Block, Cache, Step
from hpc_ldm.importing.file_refs import FileRef, is_openfoam_case
from hpc_ldm.importing.readers.base import SeriesReader
from hpc_ldm.importing.readers.vtk_blocks import blocks_of, checked_by_vtk, times_of


def _time_count(folder: Path) -> int:
    return sum(bool(re.fullmatch(r"[-+]?[0-9.]+(e[-+]?[0-9]+)?", one.name)) for one in folder.glob("*") if one.is_dir())


def _reader(case: Path) -> Any:
    """Takes the ranks' folders if they hold more times than the case's own."""
    is_decomposed = _time_count(case / "processor0") > _time_count(case)
    if not is_decomposed and any(_time_count(folder) > _time_count(case) for folder in case.glob("processors*")):
        raise HpcLdmError(
            f"{case} is decomposed in the collated format, which VTK does not read. Run `reconstructPar`."
        )
    if not any((case / "processor0" if is_decomposed else case).glob("constant/**/polyMesh")):
        raise HpcLdmError(f"{case} has no mesh in constant/polyMesh. Run the case first, or restore the mesh.")
    reader = vtk_object("IOParallel", "POpenFOAMReader")
    with checked_by_vtk(case, is_strict=False):
        reader.SetFileName(str(case.absolute() / "case.foam"))  # VTK uses only the folder of this name.
        reader.SetCaseType(0 if is_decomposed else 1)
        reader.SetSkipZeroTime(False)
        reader.SetCreateCellToPoint(False)
        reader.UpdateInformation()
        for name in [reader.GetPatchArrayName(index) for index in range(reader.GetNumberOfPatchArrays())]:
            reader.SetPatchArrayStatus(name, int(name.endswith("internalMesh")))
    return reader


def _read(case: Path, time: float, cache: Cache) -> list[Block]:
    reader = cache.value(case, partial(_reader, case))
    with checked_by_vtk(f"{case} at time {time:g}", is_strict=False):
        reader.UpdateTimeStep(time)
    blocks = blocks_of(reader.GetOutputDataObject(0), str(case), is_in_pieces=not reader.GetCaseType())
    return [replace(block, at_nodes={}) if block.at_cells else block for block in blocks]


def _steps(ref: FileRef) -> list[Step]:
    case = ref.path if ref.path.is_dir() else ref.path.parent
    return [Step(f"{ref.path} at time {time:g}", time, partial(_read, case, time)) for time in times_of(_reader(case))]


OPENFOAM = SeriesReader(
    name="OpenFOAM",
    notes="A case's folder or its `.foam` file, reconstructed or decomposed. VTK reads its values as float32.",
    recognises=lambda file: file.suffix in (".foam", ".openfoam") or is_openfoam_case(file.path),
    read=_steps,
)
