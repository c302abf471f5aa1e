"""VTK's formats, as VTK writes them."""

import json
import struct
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from vtk_files import POINTS, X, blocks, expected, filled, mesh, points_of, pvd, steps, write
from vtkmodules import vtkCommonDataModel as model

from hpc_ldm.data.dataset import DatasetStore

pytestmark = pytest.mark.usefixtures("here")
SIZES = {1: 1, 3: 2, 5: 3, 7: 5, 8: 4, 9: 4, 10: 4, 11: 8, 12: 8, 13: 6, 14: 5, 22: 6, 23: 8, 24: 10, 42: 4, 69: 10}
ENCODINGS = st.fixed_dictionaries(
    {
        "mode": st.sampled_from(["Ascii", "Binary", "Appended"]),
        "compressor": st.sampled_from(["None", "ZLib", "LZ4", "LZMA"]),
        **dict.fromkeys(["is_raw", "is_wide", "is_big_endian"], st.booleans()),
    }
)


def random_fields(random, count):
    """Each of three steps has arrays of several types and widths."""
    kinds = [
        (random.choice(["f4", "f8", "i4", "u1"]), random.choice([1, 1, 2, 3, 9])) for _ in range(random.integers(1, 6))
    ]
    return [
        {
            f"field {k}": (random.uniform(0, 80, (count, n)) + 80 * step).astype(kind)
            for k, (kind, n) in enumerate(kinds)
        }
        for step in range(3)
    ]


def import_steps(cli, files, times, listing):
    folder = files[0].parent
    source = folder / f"s*{files[0].suffix}"
    if listing == "pvd":
        source = pvd(folder / "all.pvd", zip(times, files, strict=True))
    elif listing == "series":
        source = folder / "all.series"
        source.write_text(
            json.dumps({"files": [{"name": f.name, "time": t} for f, t in zip(files, times, strict=True)]})
        )
    code, _, log = cli("import", "--snapshots", source, "--out", folder / "data")
    assert code == 0, log
    store = DatasetStore(folder / "data")
    assert store.read(0).t.tolist() == times
    return store


@settings(max_examples=60)
@given(
    st.integers(0, 2**32),
    st.sampled_from([".vtu", ".vtu", ".vtk", ".vtkhdf", ".vtm"]),
    ENCODINGS,
    st.booleans(),
    st.sampled_from(["pattern", "pvd", "series"]),
    st.booleans(),
)
def test_any_mesh_and_fields_come_back(cli, seed, suffix, encoding, in_cells, listing, has_polyhedron):
    random = np.random.default_rng(seed)
    points = random.random((random.integers(10, 30), 3)).astype(random.choice(["f4", "f8"]))
    kinds = random.choice(list(SIZES), random.integers(2, 9)).tolist() + [42] * has_polyhedron
    corners = [random.permutation(len(points))[: SIZES[kind]] for kind in kinds]
    faces = [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]]
    shapes = [(kind, own[faces] if kind == 42 else own) for kind, own in zip(kinds, corners, strict=True)]
    fields = random_fields(random, len(kinds) if in_cells else len(points))
    times = np.cumsum(random.integers(1, 9, 3) / 8).tolist()
    folder = Path(tempfile.mkdtemp(dir="."))
    files = []
    for number, arrays, time in zip(random.permutation(3), fields, times, strict=True):
        data = mesh(*(({}, arrays) if in_cells else (arrays, {})), time, points, shapes)
        files.append(write(folder / f"s{number}{suffix}", blocks(inner=data) if suffix == ".vtm" else data, **encoding))
    store = import_steps(cli, files, times, listing)
    names = store.manifest.fields
    order = sorted(range(len(names)), key=lambda index: names[index][:7])  # VTKHDF does not keep the arrays' order.
    error = 1e-5 if suffix == ".vtk" and encoding["mode"] == "Ascii" else 1e-7
    np.testing.assert_allclose(store.read(0).u[..., order], [np.hstack([*one.values()]) for one in fields], error)
    geometry = store.geometry()
    np.testing.assert_allclose(
        geometry.coords, [points[own].mean(0) for own in corners] if in_cells else points, 10 * error
    )
    assert geometry.topology.types.tolist() == kinds
    nodes = [np.c_[own, [-1] * 4].ravel() if kind == 42 else own for kind, own in shapes]
    assert geometry.topology.nodes.tolist() == np.concatenate(nodes).tolist()


def grid(suffix, lines):
    data = {".vti": model.vtkImageData, ".vtr": model.vtkRectilinearGrid, ".vts": model.vtkStructuredGrid}[suffix]()
    data.SetExtent([end for line in lines for end in (2, len(line) + 1)])
    if suffix == ".vti":
        spacing = [np.ptp(line) / (len(line) - 1) if len(line) > 1 else 1 for line in lines]
        data.SetSpacing(spacing)
        data.SetOrigin([line[0] - 2 * step for line, step in zip(lines, spacing, strict=True)])
    elif suffix == ".vtr":
        data.x_coordinates, data.y_coordinates, data.z_coordinates = (np.array(line, float) for line in lines)
    else:
        data.SetPoints(points_of(np.stack(np.meshgrid(*lines, indexing="ij"), -1).transpose(2, 1, 0, 3).reshape(-1, 3)))
    return data


@given(
    st.integers(0, 2**32),
    st.sampled_from([".vti", ".vtr", ".vts"]),
    st.sampled_from([(5, 1, 1), (4, 3, 1), (3, 1, 5), (1, 4, 4), (3, 4, 5)]),
    ENCODINGS,
    st.booleans(),
    st.booleans(),
)
def test_any_structured_file_stays_a_grid(cli, seed, suffix, sides, encoding, in_cells, is_legacy):
    random = np.random.default_rng(seed)
    lines = [axis + 0.25 * (axis + 1) * np.arange(side) for axis, side in enumerate(sides)]
    places = [(line[1:] + line[:-1]) / 2 if in_cells else line for line in lines if len(line) > 1]
    space = tuple(map(len, places))
    fields = random_fields(random, np.prod(space))
    folder = Path(tempfile.mkdtemp(dir="."))
    files = [
        write(
            folder / f"s{step}{'.vtk' if is_legacy else suffix}",
            filled(grid(suffix, lines), *(({}, arrays) if in_cells else (arrays, {})), step),
            **encoding,
        )
        for step, arrays in enumerate(fields)
    ]
    store = import_steps(cli, files, [0, 1, 2], "pattern")
    assert store.manifest.space == space and store.manifest.extent == tuple((x[0], x[-1]) for x in places)
    u = [np.hstack([*one.values()]).reshape((*space, -1), order="F") for one in fields]
    is_rounded = is_legacy and encoding["mode"] == "Ascii"  # VTK then writes float32 with six digits.
    np.testing.assert_allclose(store.read(0).u, u, 1e-5 if is_rounded else 1e-7)


@pytest.mark.parametrize("kind", ["uneven", "bent", "turned"])
def test_a_structured_file_that_is_no_uniform_grid_keeps_its_places_and_cells(cli, kind):
    data = grid({"uneven": ".vtr", "bent": ".vts", "turned": ".vti"}[kind], [[0, 1, 3.0], [0, 1, 2, 3.0], [0.0]])
    if kind == "bent":
        data.GetPoints().SetPoint(4, 1.25, 1.25, 0)
    if kind == "turned":
        data.SetDirectionMatrix(0.6, -0.8, 0, 0.8, 0.6, 0, 0, 0, 1)
    x, y, _ = np.array([data.GetPoint(index) for index in range(12)]).T
    suffix = {"uneven": ".vtr", "bent": ".vts", "turned": ".vti"}[kind]
    files = [write(f"s{k}{suffix}", filled(data, {"p": x + 10 * y + k}, time=k)) for k in range(2)]
    store = import_steps(cli, files, [0, 1], "pattern")
    coords = store.geometry().coords
    np.testing.assert_allclose(store.read(0).u[1, :, 0], coords[:, 0] + 10 * coords[:, 1] + 1, 1e-6, 1e-6)
    x, y = coords[store.geometry().cells, :2].T
    areas = (x * np.roll(y, -1, 0) - y * np.roll(x, -1, 0)).sum(0) / 2
    assert (areas > 0).all() and areas.sum() == pytest.approx(9)


def test_blanked_points_are_holes(imported):
    hidden = np.array([0, 0, 2, 0, 0, 0], "u1")
    for k in range(2):
        write(
            f"s{k}.vti",
            filled(grid(".vti", [[0, 1, 2], [0, 1], [0]]), {"p": np.arange(6.0) + k, "vtkGhostType": hidden}),
        )
    geometry = imported("s*.vti", u=[np.add.outer([0, 1], [0, 3, 1, 4, 5])[..., None]]).geometry()
    assert geometry.coords[geometry.cells].tolist() == [[[0, 0], [1, 0], [1, 1], [0, 1]]]


def test_bookkeeping_is_no_field_unless_it_is_named(cli, imported):
    for k in range(3):
        nodes = {"vtkOriginalPointIds": np.arange(8), "region": np.arange(8) // 4, "E": X}
        write(f"s{k}.vtu", mesh(nodes, {"p": np.arange(3.0) + k, "phase": np.arange(3) * k}))
    u = np.stack([np.add.outer(range(3), range(3)), np.outer(range(3), range(3))], -1)
    assert imported("s*.vtu", u=[u]).manifest.fields == ("p", "phase")
    assert (
        "do not change, and are left out: region" in imported.log
        and "at the nodes, and are left out: E" in imported.log
    )
    assert cli("import", "--snapshots", "s*.vtu:E,region", "--out", "named")[0] == 0
    assert DatasetStore("named").manifest.fields == ("E", "region")


def test_unused_entries_and_padded_offsets_are_valid(imported):
    """VTK does not write these, but reads them, and other solvers write them."""
    for k in range(2):
        arrays = {"p": X + k, "Points": POINTS, "connectivity": np.array([0, 1, 5, 4]), "offsets": np.array([4, 0, 0])}
        blob = b""
        tags = {}
        for name, values in {**arrays, "types": np.array([9], "u1")}.items():
            kind = {"f": "Float64", "i": "Int64", "u": "UInt8"}[values.dtype.kind]
            tags[name] = (
                f'<DataArray type="{kind}" Name="{name}" format="appended" offset="  {len(blob)}" '
                f'NumberOfComponents="{values[0].size}"/>'
            )
            blob += struct.pack("<I", values.nbytes) + values.tobytes()
        cells = tags["connectivity"] + tags["offsets"] + tags["types"]
        text = (
            '<VTKFile type="UnstructuredGrid" version="2.2" byte_order="LittleEndian"><UnstructuredGrid>'
            f'<Piece NumberOfPoints="8" NumberOfCells="1"><PointData>{tags["p"]}</PointData><Cells>{cells}</Cells>'
            f'<Points>{tags["Points"]}</Points></Piece></UnstructuredGrid><AppendedData encoding="raw">_'
        )
        Path(f"s{k}.vtu").write_bytes(text.encode() + blob + b"</AppendedData></VTKFile>")
    imported("s*.vtu", u=expected(range(2)))


def test_foam_to_vtks_list_of_legacy_files_lacks_their_stems(imported):
    steps("cavity_{}.vtk", [0, 8])
    Path("cavity.vtk.series").write_text('{"files": [{"name": "_0", "time": 0}, {"name": "_8", "time": 0.5}]}')
    imported("cavity.vtk.series", u=expected([0, 8]), t=[0, 0.5])


@pytest.mark.parametrize(
    ("suffix", "encoding"),
    [
        (".vtu", {"mode": "Ascii"}),
        (".vtu", {"mode": "Binary"}),
        (".vtu", {}),
        (".vtu", {"compressor": "None", "is_raw": True}),
        (".vtk", {"mode": "Ascii"}),
        (".vtk", {}),
        (".vtkhdf", {}),
    ],
)
def test_a_truncated_step_never_gives_other_values_without_a_word(cli, suffix, encoding):
    u = np.add.outer(range(4), X + 0.125)[..., None]
    files = [write(f"s{k}{suffix}", mesh({"p": u[k, :, 0]}), **encoding) for k in range(4)]
    content = files[2].read_bytes()
    for length in {*np.linspace(0, len(content) - 1, 12).astype(int), *range(len(content) - 9, len(content))}:
        files[2].write_bytes(content[:length])
        code, _, log = cli("import", "--snapshots", f"s*{suffix}", "--out", f"data{length}")
        assert files[2].name in log or (code == 0 and np.array_equal(DatasetStore(f"data{length}").read(0).u, u))


def test_one_trajectory_is_held_at_a_time(cli):
    count = 4000
    points = np.random.default_rng(0).random((count, 3))
    files = [write(f"s{k}.vtu", mesh({"p": points * k}, points=points), compressor="None") for k in range(1, 3)]
    for case in range(4):
        pvd(f"case{case}.pvd", [(k, files[k % 2]) for k in range(100)])
    assert cli("import", "--snapshots", "case0.pvd", "--out", "warm")[0] == 0
    tracemalloc.start()
    assert cli("import", "--snapshots", "case*.pvd", "--out", "data")[0] == 0
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.4 * 100 * points.nbytes
