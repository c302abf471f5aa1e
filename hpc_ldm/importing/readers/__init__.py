"""Readers of users' files: a module for each format, and the one table that lists them.

Dispatch, the error messages and the list in docs/own-data.md all come from `READERS`.
"""

from hpc_ldm.importing.arrays import select
from hpc_ldm.importing.file_refs import FileRef
from hpc_ldm.importing.readers import (
    exodus,
    hdf5,
    matlab,
    netcdf,
    npy,
    openfoam,
    pdebench,
    pdegen,
    pytorch,
    spreadsheet,
    the_well,
    vtk,
    vtk_series,
    xdmf,
)
from hpc_ldm.importing.readers.base import Reader, TableReader, UserFile
from hpc_ldm.importing.tables import Decimal, Table, table_of

# The first reader that recognises a file takes it. So a layout comes before the format that stores it.
READERS: tuple[Reader, ...] = (
    vtk.VTK_XML,
    vtk.VTK_LEGACY,
    vtk.VTKHDF,
    vtk_series.PVD,
    vtk_series.SERIES,
    xdmf.XDMF,
    exodus.EXODUS,
    openfoam.OPENFOAM,
    the_well.THE_WELL,
    pdebench.TENSORS,
    pdebench.SAMPLES,
    pdebench.FLOW,
    pdegen.PDEGEN,
    npy.NPY,
    matlab.MATLAB_7_3,
    netcdf.NETCDF,
    netcdf.ZARR,
    hdf5.HDF5,
    matlab.MATLAB_5,
    pytorch.PYTORCH,
    npy.NPZ,
    spreadsheet.CSV,
)


def user_file(ref: FileRef) -> UserFile:
    """Gives a file its readers. Nothing is read yet."""
    return UserFile(ref, READERS)


def format_names(*kinds: type[Reader]) -> str:
    """Lists the formats that these kinds of reader take, as "A, B or C"."""
    *others, last = dict.fromkeys(reader.name for reader in READERS if isinstance(reader, kinds))
    return f"{', '.join(others)} or {last}" if others else last


def read_tables(ref: FileRef, decimal: Decimal | None, usual_keys: tuple[str, ...] = ()) -> list[Table]:
    """Reads parameters, times, coordinates or cells. A key that is a pattern may give several tables."""
    file = user_file(ref)
    if file.arrays is not None:
        return [table_of(one.whole(), one.ref) for one in select(ref, file.arrays, usual_keys)]
    reader = file.reader(TableReader)
    assert reader is not None  # CSV takes whatever is left.
    return [reader.read(ref, decimal)]
