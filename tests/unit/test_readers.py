"""The table of readers. tests/unit/test_import.py has what each reads."""

from contextlib import nullcontext
from pathlib import Path

import formats
import numpy as np
import pytest
import torch
import vtk_files
import xarray
from formats import AT_NODES, U, save

from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.importing import readers
from hpc_ldm.importing.arrays import Array
from hpc_ldm.importing.file_refs import FileRef
from hpc_ldm.importing.readers import (
    READERS,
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
from hpc_ldm.importing.readers.base import ArrayReader, Reader, SeriesReader, TableReader, TrajectoryReader

VARIABLES = xarray.Dataset({"u": (("time", "x"), U[0, :, :, 0, 0])})

# Each reader has a file's name, and a function that writes such a file.
SAMPLES = {
    vtk.VTK_XML: ("s.vtu", lambda path: vtk_files.write(path, vtk_files.mesh())),
    vtk.VTK_LEGACY: ("s.vtk", lambda path: vtk_files.write(path, vtk_files.mesh())),
    vtk.VTKHDF: ("s.vtkhdf", lambda path: vtk_files.write(path, vtk_files.mesh())),
    vtk_series.SERIES: ("s.vtu.series", lambda path: path.write_text('{"files": []}')),
    exodus.EXODUS: ("out.e", VARIABLES.to_netcdf),
    openfoam.OPENFOAM: ("case.foam", Path.touch),
    netcdf.NETCDF: ("u.nc", VARIABLES.to_netcdf),
    netcdf.ZARR: ("u.zarr", lambda path: VARIABLES.to_zarr(path, consolidated=False)),
    pytorch.PYTORCH: ("u.pt", lambda path: torch.save(torch.tensor(U), path)),
    pdebench.FLOW: (
        "ns.h5",
        lambda path: save(path, velocity=U, particles=U[..., :1], force=U[:, 0], t=[formats.T] * 5),
    ),
    vtk_series.PVD: ("run.pvd", lambda path: formats.pvd(path, AT_NODES[0])),
    xdmf.XDMF: ("run.xdmf", lambda path: formats.xdmf(path, AT_NODES[0])),
    the_well.THE_WELL: ("set.hdf5", formats.well),
    pdebench.TENSORS: ("set.hdf5", lambda path: formats.pdebench_line(path, 0)),
    pdebench.SAMPLES: ("set.h5", formats.pdebench_plane),
    pdegen.PDEGEN: ("set.npz", lambda path: save(path, S=AT_NODES, P=formats.labels())),
    npy.NPY: ("u.npy", lambda path: save(path, u=U)),
    matlab.MATLAB_7_3: ("u.mat73", lambda path: save(path, u=U)),
    hdf5.HDF5: ("u.h5", lambda path: save(path, u=U)),
    matlab.MATLAB_5: ("u.mat", lambda path: save(path, u=U)),
    npy.NPZ: ("u.npz", lambda path: save(path, u=U)),
    spreadsheet.CSV: ("t.csv", lambda path: path.write_text("1\n2\n")),
}
pytestmark = pytest.mark.usefixtures("here")


@pytest.mark.parametrize("reader", READERS, ids=lambda reader: reader.name)
def test_no_reader_is_hidden_by_an_earlier_one(reader):
    name, write = SAMPLES[reader]
    write(Path(name))
    assert readers.user_file(FileRef(Path(name))).reader(Reader) is reader


def test_the_table_is_in_the_order_in_which_the_kinds_are_asked():
    kinds = [type(reader) for reader in READERS]
    assert kinds == sorted(kinds, key=[SeriesReader, TrajectoryReader, ArrayReader, TableReader].index)


def test_a_new_row_reaches_every_flag_and_message(cli, monkeypatch):
    def read(path):
        values = np.loadtxt(path, skiprows=1, ndmin=2)
        return {"": Array(FileRef(path), values.shape, lambda: nullcontext(values))}

    new = ArrayReader(name="Toy", notes="", suffixes=(".toy",), recognises=lambda f: f.magic[:3] == b"TOY", read=read)
    monkeypatch.setattr(readers, "READERS", (new, *READERS))
    Path("u.toy").write_text("TOY\n1 2 3\n4 5 6\n")
    Path("t.toy").write_text("TOY\n0.5 0.75\n")
    Path("bad.toy").write_text("1 2\n")
    Path("u.other").write_text("1 2\n")
    flags = ("--axes", "time x", "--times", "t.toy", "--out", "data")
    assert "does not begin as a .toy file does" in cli("import", "--snapshots", "bad.toy", *flags)[2]
    assert "is not a Toy, VTK XML, legacy VTK, VTKHDF, PVD" in cli("import", "--snapshots", "u.other", *flags)[2]
    assert cli("import", "--snapshots", "u.toy", *flags)[0] == 0
    one = DatasetStore("data").read(0)
    assert (one.t.tolist(), one.u[..., 0].tolist()) == ([0.5, 0.75], [[1, 2, 3], [4, 5, 6]])
