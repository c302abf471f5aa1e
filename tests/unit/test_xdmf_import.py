"""XDMF's ways to say where its values are. tests/unit/test_solver_output.py has solvers' own files."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from vtk_files import POINTS, QUADS, X, expected

pytestmark = pytest.mark.usefixtures("here")
CELLS = np.array([own for _, own in QUADS])
U = expected(range(3))[0][..., 0]


def item(values):
    values = np.asarray(values)
    return f'<DataItem Dimensions="{" ".join(map(str, values.shape))}">{" ".join(map(str, values.ravel()))}</DataItem>'


def mesh(points=POINTS, cells=CELLS):
    return f'<Topology TopologyType="Quadrilateral">{item(cells)}</Topology><Geometry>{item(points)}</Geometry>'


def field(content, name="p", centre="Node"):
    return f'<Attribute Name="{name}" Center="{centre}">{content}</Attribute>'


def series(bodies, times=range(3)):
    grids = "".join(f'<Grid><Time Value="{time}"/>{body}</Grid>' for time, body in zip(times, bodies, strict=False))
    return f'<Grid GridType="Collection" CollectionType="Temporal">{grids}</Grid>'


def write(body, name="s.xdmf", head=""):
    Path(name).write_text(f'{head}<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>{body}</Domain></Xdmf>')
    return name


@pytest.mark.parametrize(
    "content",
    [
        '<DataItem Dimensions="8" Format="HDF">s.h5:/p|{k} 0:1 2:1 8:3 16</DataItem>',
        '<DataItem ItemType="HyperSlab" Dimensions="1 8"><DataItem Dimensions="3 2">{k} 0 1 2 1 8</DataItem>'
        '<DataItem Dimensions="3 16" Format="HDF">&values;:/p</DataItem></DataItem>',
        '<DataItem Dimensions="8" Format="Binary" Precision="8" Endian="Big" Seek="{offset}">s.bin</DataItem>',
        '<DataItem Reference="XML">/Xdmf/Domain/DataItem[{number}]</DataItem>',
        '<xi:include href="inner/values.xml" xpointer="element(/1/1/{number})"/>',
    ],
)
def test_slabs_references_and_includes(imported, content):
    with h5py.File("s.h5", "w") as file:
        file["p"] = np.stack([U, -U], -1).reshape(3, 16)
    U.astype(">f8").tofile("s.bin")
    Path("inner").mkdir()
    write(
        "".join(f'<DataItem Dimensions="8" Format="HDF">../s.h5:p|{k} 0:1 2:1 8:3 16</DataItem>' for k in range(3)),
        "inner/values.xml",
    )
    steps = series(mesh() + field(content.format(k=k, number=k + 1, offset=64 * k)) for k in range(3))
    imported(
        write("".join(map(item, U)) + steps, head='<!DOCTYPE Xdmf [<!ENTITY values "s.h5">]>'), u=expected(range(3))
    )


def test_each_field_lies_on_the_mesh_that_it_names(imported, refused):
    def on(name, key):
        pointer = f"xpointer(/Xdmf/Domain/Grid[@Name='{name}']/*[self::Topology or self::Geometry])"
        return series(f'<xi:include xpointer="{pointer}"/>{field(item(u), key)}' for u in U)

    meshes = f'<Grid Name="a">{mesh()}</Grid><Grid Name="b">{mesh(POINTS + 5)}</Grid>'
    assert "p on one mesh, and q on another" in refused(write(meshes + on("a", "p") + on("b", "q")))
    assert imported("s.xdmf:q", u=expected(range(3))).geometry().coords.tolist() == (POINTS + 5).tolist()


def test_a_field_that_is_written_once_is_left_out(imported):
    once = series([mesh() + field(item(X), "E")])
    imported(write(once + series(mesh() + field(item(u)) for u in U)), u=expected(range(3)))
    assert "left out: E" in imported.log


def test_a_collection_for_each_run(imported):
    imported(
        write("".join(series(mesh() + field(item(u + run)) for u in U) for run in (0, 10))),
        u=expected(range(3), range(10, 13)),
    )


def test_pieces_and_a_list_of_times(imported):
    def pieces(u):
        nodes = ([0, 1, 2, 4, 5, 6], [2, 3, 6, 7])
        grids = (
            mesh(POINTS[own], np.searchsorted(own, cells)) + field(item(u[own]))
            for own, cells in zip(nodes, (CELLS[:2], CELLS[2:]), strict=True)
        )
        return f'<Grid GridType="Collection" CollectionType="Spatial"><Grid>{"</Grid><Grid>".join(grids)}</Grid></Grid>'

    body = f'<Grid CollectionType="Temporal"><Time TimeType="List">{item([1, 2, 4])}</Time>'
    body += "".join(map(pieces, U)) + "</Grid>"
    imported(write(body), u=[U[:, [0, 1, 2, 4, 5, 6, 3, 7], None]], t=[1, 2, 4])


@pytest.mark.parametrize(
    "layout",
    [
        f'<Topology TopologyType="2DCoRectMesh" Dimensions="2 4"/>'
        f'<Geometry Type="ORIGIN_DXDY">{item([5, 1])}{item([3, 2])}</Geometry>',
        f'<Topology TopologyType="2DRectMesh" Dimensions="2 4"/>'
        f'<Geometry Type="VXVY">{item([1, 3, 5, 7])}{item([5, 8])}</Geometry>',
        f'<Topology TopologyType="2DSMesh" Dimensions="2 4"/>'
        f'<Geometry Type="X_Y">{item(1 + 2 * X)}{item(5 + 3 * POINTS[:, 1])}</Geometry>',
    ],
    ids=["image", "lines", "points"],
)
def test_a_structured_grid_with_a_file_for_each_step(imported, layout):
    for k in range(3):
        write(f'<Grid><Time Value="{2 - k}"/>{layout}{field(item(U[k].reshape(2, 4)))}</Grid>', f"s{k}.xmf")
    store = imported("s*.xmf", u=[U[::-1].reshape(3, 2, 4, 1).swapaxes(1, 2)], t=range(3))
    assert store.manifest.extent == ((1, 7), (5, 8))


def test_mixed_cells_with_joined_components(imported):
    cells = [5, 0, 1, 5, 4, 4, 1, 2, 6, 3, 5, 2, 3, 7, 6, 1]
    layout = f'<Topology Type="Mixed">{item(cells)}</Topology><Geometry>{item(POINTS)}</Geometry>'
    joined = '<DataItem ItemType="Function" Function="JOIN($0, $1)" Dimensions="3 2">{}{}</DataItem>'
    steps = series(layout + field(joined.format(item(u[:3]), item(-u[:3])), centre="Cell") for u in U)
    geometry = imported(write(steps), u=[np.stack([U[:, :3], -U[:, :3]], -1)]).geometry()
    assert geometry.topology.types.tolist() == [9, 5, 7] and geometry.coords[0].tolist() == [0.5, 0.5, 0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('<xi:include href="lost.xml"/>', "Cannot read lost.xml"),
        ('<xi:include xpointer="element(/1/9)"/>', "does not have"),
        ('<DataItem Name="a" Reference="//DataItem[@Name=\'a\']"/>', "lead in a circle"),
        ('<DataItem Format="HDF" Dimensions="8">lost.h5:/p</DataItem>', "Cannot read lost.h5"),
        (f'<DataItem ItemType="Function" Function="SQRT($0)">{item(X)}</DataItem>', "only JOIN"),
        (item(X[:5]), "has 5 x 1 values of 'p', and its 8 nodes"),
    ],
)
def test_what_cannot_be_followed_is_named(refused, content, message):
    assert message in refused(write(series([mesh() + field(content)] * 2)))
