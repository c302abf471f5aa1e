"""VTK's unstructured grids, one for each time step, and the PVD files that list them."""

from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from hpc_ldm.errors import HpcLdmError
from hpc_ldm.importing.file_refs import FileRef, reading
from hpc_ldm.importing.lazy_trajectories import LazyTrajectories
from hpc_ldm.importing.readers.base import TrajectoryReader, UserFile
from hpc_ldm.importing.series import Frame, series_of


def _read_frame(path: Path) -> Frame:
    import meshio  # It is slow to import.

    with reading(path):
        mesh = meshio.vtu.read(path)
    at_cells = {name: np.concatenate(blocks) for name, blocks in mesh.cell_data.items()}
    return Frame(str(path), mesh.points, [block.data for block in mesh.cells], mesh.point_data, at_cells)


def _read_pvd(ref: FileRef) -> LazyTrajectories:
    entries = list(ElementTree.parse(ref.path).iter("DataSet"))
    t = np.array([float(entry.attrib["timestep"]) for entry in entries])
    files = [ref.path.parent / entry.attrib["file"] for entry in entries]
    for file in files:
        if file.suffix.lower() != ".vtu" or not file.is_file():
            raise HpcLdmError(f"{ref.path} lists {file}, which is missing or no .vtu file. Save the series as .vtu.")
    return series_of(ref, "a PVD series", [partial(_read_frame, file) for file in files], t)


def _read_steps(*files: UserFile) -> LazyTrajectories:
    frames = [partial(_read_frame, file.path) for file in files]
    return series_of(files[0].ref, "a series of VTU files", frames, None)


VTU = TrajectoryReader(
    name="VTU",
    notes="The files of a pattern are the steps of one series.",
    recognises=lambda file: file.suffix == ".vtu",
    read=_read_steps,
    joins_files=True,
)
PVD = TrajectoryReader(
    name="PVD",
    notes="A series of VTU files, with their times.",
    recognises=lambda file: file.suffix == ".pvd",
    read=lambda file: _read_pvd(file.ref),
)
