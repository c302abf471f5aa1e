"""Files that hold several pieces, blocks or steps, as VTK's writers make them. Exodus is among them."""

from pathlib import Path

import netCDF4
import numpy as np
import pytest
from vtk_files import POINTS, QUADS, X, blocks, expected, filled, mesh, pvd, write
from vtkmodules import vtkCommonDataModel as model
from vtkmodules.util.vtkAlgorithm import VTKPythonAlgorithmBase
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline as Pipeline
from vtkmodules.vtkIOExodus import vtkExodusIIWriter
from vtkmodules.vtkIOHDF import vtkHDFWriter
from vtkmodules.vtkIOParallelXML import vtkXMLPImageDataWriter, vtkXMLPUnstructuredGridWriter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

from hpc_ldm.data.dataset import DatasetStore

pytestmark = pytest.mark.usefixtures("here")


class Source(VTKPythonAlgorithmBase):
    """Makes each piece at each time that one of VTK's writers asks for."""

    def __init__(self, make, times=(), kind="vtkUnstructuredGrid", extent=None):
        super().__init__(0, 1, outputType=kind)
        self.make = make
        self.times = times
        self.extent = extent

    def RequestInformation(self, _, __, outputs):
        request = outputs.GetInformationObject(0)
        if self.extent:
            request.Set(Pipeline.WHOLE_EXTENT(), self.extent, 6)
            request.Set(self.CAN_PRODUCE_SUB_EXTENT(), 1)
        else:
            request.Set(self.CAN_HANDLE_PIECE_REQUEST(), 1)
        if self.times:
            request.Set(Pipeline.TIME_STEPS(), self.times, len(self.times))
            request.Set(Pipeline.TIME_RANGE(), [self.times[0], self.times[-1]], 2)
        return 1

    def RequestData(self, _, __, outputs):
        request = outputs.GetInformationObject(0)
        part = request.Get(Pipeline.UPDATE_EXTENT() if self.extent else Pipeline.UPDATE_PIECE_NUMBER())
        time = request.Get(Pipeline.UPDATE_TIME_STEP()) if self.times else None
        output = model.vtkDataObject.GetData(request)
        output.ShallowCopy(self.make(part, time))
        if self.times:
            output.GetInformation().Set(output.DATA_TIME_STEP(), time)
        return 1


def run(writer, source, path, **settings):
    writer.SetInputConnection(source.GetOutputPort())
    writer.SetFileName(path)
    for name, value in settings.items():
        getattr(writer, f"Set{name}")(value)
    writer.Write()


def piece(rank, level, ghosts, jump=0):
    """The first rank owns two quadrilaterals, and the second one. Ghosts hold nonsense."""
    owned = [[0, 1], [2]][rank]
    cells = [*owned, *([[2], [1]][rank] if ghosts else [])]
    nodes = sorted({node for cell in cells for node in QUADS[cell][1]})
    is_ghost = ~np.isin(nodes, [node for cell in owned for node in QUADS[cell][1]])
    at_nodes = {"p": np.where(is_ghost, -999, X[nodes] + level + jump * rank)}
    at_cells = {"q": np.where(np.isin(cells, owned), np.add(cells, level), -999.0)}
    if ghosts:
        at_cells["vtkGhostType"] = (~np.isin(cells, owned)).astype("u1")
    if ghosts == "all":
        at_nodes["vtkGhostType"] = is_ghost.astype("u1")
    shapes = [(9, np.searchsorted(nodes, QUADS[cell][1])) for cell in cells]
    return mesh(at_nodes, at_cells, points=POINTS[nodes], shapes=shapes)


def write_pieces(kind, ghosts, jump=0):
    for k in range(3):
        source = Source(lambda rank, _, k=k: piece(rank, k, ghosts, jump))
        if kind == "pvtu":
            run(vtkXMLPUnstructuredGridWriter(), source, f"s{k}.pvtu", NumberOfPieces=2, EndPiece=1)
        elif kind == "vtu":
            run(vtkXMLUnstructuredGridWriter(), source, f"s{k}.vtu", NumberOfPieces=2)
        else:
            write(f"s{k}.vtm", blocks(a=piece(0, k, ghosts, jump), b=piece(1, k, ghosts, jump)))
    if kind == "pvd":
        pvd("s.pvd", [(k, f"s{k}/s{k}_{rank}.vtu", rank) for rank in range(2) for k in range(3)])
    return f"s*.{kind}"


@pytest.mark.parametrize("ghosts", [None, "cells", "all"])
@pytest.mark.parametrize("kind", ["pvtu", "vtu", "vtm", "pvd"])
def test_pieces_make_one_mesh_without_their_ghosts(cli, imported, kind, ghosts):
    pattern = write_pieces(kind, ghosts)
    order = [0, 1, 2, 4, 5, 6, 3, 7]
    geometry = imported(pattern, u=[expected(range(3))[0][:, order]]).geometry()
    assert geometry.coords[geometry.cells].tolist() == [POINTS[own].tolist() for _, own in QUADS]
    assert cli("import", "--snapshots", f"{pattern}:q", "--out", "cells")[0] == 0
    assert DatasetStore("cells").read(0).u[..., 0].tolist() == [[0, 1, 2], [1, 2, 3], [2, 3, 4]]


def test_pieces_that_differ_where_they_touch_stay_apart(imported):
    u = np.add.outer(range(3), [0, 1, 2, 0, 1, 2, 7, 8, 7, 8])[..., None]
    imported(write_pieces("pvtu", None, jump=5), u=[u])


def test_a_pattern_may_match_a_list_together_with_its_files(imported):
    write_pieces("pvtu", None)
    pvd("s.pvd", [(k / 2, f"s{k}.pvtu") for k in range(3)])
    imported("s*", u=[expected(range(3))[0][:, [0, 1, 2, 4, 5, 6, 3, 7]]], t=[0, 0.5, 1])


def test_a_parallel_image_is_one_grid(imported):
    def image(extent, level):
        data = model.vtkImageData()
        data.SetExtent(extent)
        x, y, _ = np.array([data.GetPoint(index) for index in range(data.GetNumberOfPoints())]).T
        return filled(data, {"p": x + 10 * y + level})

    for k in range(2):
        source = Source(lambda extent, _, k=k: image(extent, k), kind="vtkImageData", extent=(0, 5, 0, 3, 0, 0))
        run(vtkXMLPImageDataWriter(), source, f"s{k}.pvti", NumberOfPieces=3, EndPiece=2)
    imported("s*.pvti", u=[np.add.outer(np.add.outer(range(2), range(6)), 10 * np.arange(4))[..., None]])


def test_boundaries_are_left_out_and_the_cells_can_be_asked_for(cli, imported):
    for k in range(2):
        wall = mesh({"p": [9.0, 9], "shear": [1.0, 2]}, points=POINTS[:2], shapes=[(3, [0, 1])])
        write(f"s{k}.vtm", blocks(wall=wall, inner=mesh({"p": X + k}, {"p": np.arange(3.0) - k})))
    imported("s?.vtm", u=expected(range(2)))
    assert "left out: wall" in imported.log and "only those blocks hold shear" in imported.log
    assert cli("import", "--snapshots", "s?.vtm:cells/p", "--out", "cells")[0] == 0
    assert DatasetStore("cells").read(0).u[..., 0].tolist() == [[0, 1, 2], [-1, 0, 1]]


def test_a_series_in_one_vtkhdf_file(imported):
    source = Source(lambda _, time: mesh({"p": X + 4 * time}), [0.25, 0.5, 1])
    run(vtkHDFWriter(), source, "s.vtkhdf", WriteAllTimeSteps=True)
    imported("s.vtkhdf", u=expected([1, 2, 4]), t=[0.25, 0.5, 1])


def test_exodus_gives_each_variable_under_its_own_name(cli, imported):
    def make(_, time):
        random = np.random.default_rng(int(time))
        nodes = {"disp": random.random((8, 3)), "heat": random.random(8), "stress": random.random((8, 6))}
        return mesh(
            nodes, {"density": np.arange(4.0) + time}, shapes=[QUADS[0], (5, [1, 2, 6]), (5, [1, 6, 5]), QUADS[2]]
        )

    run(vtkExodusIIWriter(), Source(make, [1, 2, 4]), "out.e", WriteAllTimeSteps=1, StoreDoubles=1)
    with netCDF4.Dataset("out.e") as file:
        names = tuple(netCDF4.chartostring(file["name_nod_var"][:].data))
        u = np.stack([file[f"vals_nod_var{index + 1}"][:] for index in range(len(names))], -1).astype("f4")
    store = imported("out.e", u=[u], t=[1, 2, 4])
    assert store.manifest.fields == names and len(names) == 10 and "the mesh moves" in imported.log
    assert sorted(store.geometry().topology.types) == [5, 5, 9, 9]
    assert cli("import", "--snapshots", "out.e:density", "--out", "cells")[0] == 0
    cells = DatasetStore("cells")
    assert cells.read(0).u[2, np.argsort(cells.geometry().coords[:, 0]), 0].tolist() == [4, 6, 5, 7]


def test_exodus_in_pieces(imported, refused):
    for rank in range(2):
        source = Source(lambda _, time, rank=rank: piece(rank, time, None), [1, 2])
        run(vtkExodusIIWriter(), source, f"out.e.2.{rank}", WriteAllTimeSteps=1, StoreDoubles=1)
    imported("out.e.*", u=[expected([1, 2])[0][:, [0, 1, 2, 4, 5, 6, 3, 7]]], t=[1, 2])
    Path("out.e.2.1").unlink()
    Path("data").rename("first")
    assert "out.e.2.1 is missing" in refused("out.e.*")
