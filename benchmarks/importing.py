"""A series of 2 GB, imported, against reading it into NumPy with its format's own library."""

import os
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path

import h5py
import numpy as np
import xarray
from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkCommonDataModel import vtkCellArray, vtkUnstructuredGrid
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

from benchmarks.jobs import medians, output_of
from benchmarks.memory import MEASURED_COMMAND, peaks_in
from benchmarks.page import table
from benchmarks.timing import Bench, times
from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.topology import QUADRILATERAL, Topology

_FIELDS = ("p", "T", "u", "v")
_STEPS = 50
# Both sides keep the memory that they free. VTK then reads raw files more than twice as fast.
_ALLOCATOR = ("MALLOC_TRIM_THRESHOLD_=400000000", "MALLOC_MMAP_THRESHOLD_=32000000")
# Each peer reads every value of every step, and keeps none.
_READ_VTK = """
import glob, sys
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader
reader = vtkXMLUnstructuredGridReader()
for name in glob.glob(sys.argv[1] + "/*/*.vtu"):
    reader.SetFileName(name)
    reader.Update()
    data = reader.GetOutput().GetPointData()
    arrays = [vtk_to_numpy(data.GetArray(index)) for index in range(data.GetNumberOfArrays())]
"""
_READ_HDF5 = """
import glob, sys, h5py
for name in glob.glob(sys.argv[1] + "/*/*.h5"):
    with h5py.File(name) as file:
        for step in file["steps"].values():
            arrays = [values[()] for values in step.values()]
"""
_READ_XARRAY = """
import glob, sys, xarray
for name in glob.glob(sys.argv[1] + "/*/*.nc"):
    xarray.load_dataset(name, engine="netcdf4")
"""


@cache
def _points(side: int) -> np.ndarray:
    line = np.linspace(0, 1, side)
    return np.stack(np.meshgrid(line, line, [0.0], indexing="ij"), -1).reshape(-1, 3)


def _values(side: int, run: int, step: int) -> dict[str, np.ndarray]:
    x, y, _ = _points(side).T
    return {name: np.sin((3 + k) * x + (5 + run / 10) * y + step / 7) for k, name in enumerate(_FIELDS)}


def _write_vtk(folder: Path, side: int, run: int, is_compressed: bool) -> None:
    grid = vtkUnstructuredGrid()
    points = vtkPoints()
    points.SetData(numpy_to_vtk(_points(side), deep=True))
    grid.SetPoints(points)
    cells = vtkCellArray()
    cells.SetData(4, numpy_to_vtkIdTypeArray(Topology.of_grid((side, side)).nodes, deep=True))
    grid.SetCells(QUADRILATERAL, cells)
    for step in range(_STEPS):
        for name, values in _values(side, run, step).items():
            grid.point_data[name] = values
        writer = vtkXMLUnstructuredGridWriter()
        writer.SetInputData(grid)
        writer.SetFileName(str(folder / f"s_{step}.vtu"))
        writer.SetCompressionLevel(1)
        if not is_compressed:
            writer.SetCompressorTypeToNone()
            writer.EncodeAppendedDataOff()
        writer.Write()
    entries = "".join(f'<DataSet timestep="{step}" file="s_{step}.vtu"/>' for step in range(_STEPS))
    (folder / "s.pvd").write_text(f'<VTKFile type="Collection"><Collection>{entries}</Collection></VTKFile>')


def _write_xdmf(folder: Path, side: int, run: int) -> None:
    with h5py.File(folder / "s.h5", "w") as file:

        def item(key: str, values: np.ndarray) -> str:
            file[key] = values
            return f'<DataItem Format="HDF" Dimensions="{" ".join(map(str, values.shape))}">s.h5:/{key}</DataItem>'

        mesh = (
            f'<Topology TopologyType="Quadrilateral">{item("cells", Topology.of_grid((side, side)).table())}</Topology>'
        )
        mesh += f"<Geometry>{item('points', _points(side))}</Geometry>"
        grids = ""
        for step in range(_STEPS):
            fields = (
                f'<Attribute Name="{k}">{item(f"steps/{step}/{k}", u)}</Attribute>'
                for k, u in _values(side, run, step).items()
            )
            grids += f'<Grid><Time Value="{step}"/>{mesh}{"".join(fields)}</Grid>'
    (folder / "s.xdmf").write_text(f'<Xdmf><Domain><Grid CollectionType="Temporal">{grids}</Grid></Domain></Xdmf>')


def _write_netcdf(folder: Path, side: int, run: int, is_compressed: bool) -> None:
    steps = [_values(side, run, step) for step in range(_STEPS)]
    fields = {k: (("time", "x", "y"), np.reshape([one[k] for one in steps], (-1, side, side))) for k in _FIELDS}
    encoding = {name: {"zlib": is_compressed, "complevel": int(is_compressed)} for name in fields}
    xarray.Dataset(fields, {"time": np.arange(_STEPS)}).to_netcdf(folder / "s.nc", encoding=encoding)


# Each has a writer of one run, the file that `import` is given, and a peer.
_CASES: dict[str, tuple[Callable[[Path, int, int], None], str, str]] = {
    "PVD, as VTK writes it (zlib)": (partial(_write_vtk, is_compressed=True), "s.pvd", _READ_VTK),
    "PVD, raw": (partial(_write_vtk, is_compressed=False), "s.pvd", _READ_VTK),
    "NetCDF, zlib": (partial(_write_netcdf, is_compressed=True), "s.nc", _READ_XARRAY),
    "NetCDF, raw": (partial(_write_netcdf, is_compressed=False), "s.nc", _READ_XARRAY),
    "XDMF, raw": (_write_xdmf, "s.xdmf", _READ_HDF5),
}


def _size(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def _set_cache(folder: Path, is_cached: bool) -> None:
    """Puts the files into the system's page cache, or takes them out of it."""
    for path in filter(Path.is_file, folder.rglob("*")):
        with path.open("rb") as file:
            os.fsync(file.fileno())
            if not is_cached:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            while is_cached and file.read(2**20):
                pass


def _row(bench: Bench, name: str, folder: Path) -> list[str]:
    write, file, peer = _CASES[name]
    side = bench.size(400, 6)
    runs = 0
    while _size(folder) < bench.size(2e9, 1):
        (folder / f"run{runs}").mkdir()
        write(folder / f"run{runs}", side, runs)
        runs += 1
    size = _size(folder)
    out = folder / "data"
    peaks = []

    def seconds(is_cached: bool, program: str, *arguments: object) -> float:
        shutil.rmtree(out, ignore_errors=True)
        _set_cache(folder, is_cached)
        started = time.perf_counter()
        output = output_of("env", *_ALLOCATOR, sys.executable, "-c", program, *arguments)
        peaks.extend(peaks_in(output))
        return time.perf_counter() - started

    programs = ((peer, folder), (MEASURED_COMMAND, "import", "--snapshots", folder / "run*" / file, "--out", out))
    row = [name, f"{size / 1e9:.1f}"]
    for is_cached in bench.size((False, True), (False,)):
        reading, importing = medians(bench, {one: partial(seconds, is_cached, *one) for one in programs}).values()
        row.append(f"{importing:.1f} / {reading:.1f} = {times(importing / reading)}")
    expected = np.stack(list(_values(side, runs - 1, _STEPS - 1).values()), 1)
    if not np.allclose(DatasetStore(out).read(runs - 1).u[-1].reshape(expected.shape), expected, 0, 1e-6):
        raise SystemExit(f"{name} is imported wrongly, so its time would mean nothing.")
    return [*row, f"{max(peaks) / 1e6:.0f}", f"{8 * _STEPS * expected.size / 1e6:.0f}"]


def run(bench: Bench) -> Iterator[str]:
    rows = []
    for name in bench.size(list(_CASES), list(_CASES)[:1]):
        with tempfile.TemporaryDirectory() as folder:
            rows.append(_row(bench, name, Path(folder)))
    places = bench.size(["from the disk, s", "from the page cache, s"], ["from the disk, s"])
    yield table(["`import` / reading", "GB", *places, "peak memory, MB", "a trajectory, MB"], rows)
