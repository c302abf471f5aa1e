"""`predict(..., at=points)`: where the points lie, and the decoder that computes only what they need."""

import pickle
from dataclasses import replace

import meshio
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator
from support import ROOT, as_polyhedra, changed, decaying_waves, modal, tiny

import hpc_ldm
from hpc_ldm import HpcLdmError
from hpc_ldm.data.geometry import Geometry
from hpc_ldm.data.point_location import Locator
from hpc_ldm.data.topology import Topology
from hpc_ldm.kernels import cpu, native, reference
from hpc_ldm.kernels.self_check import coder_inputs
from hpc_ldm.kernels.shapes import CoderLayout, SparseLevel
from hpc_ldm.kernels.sparse_decoder import SparseDecoder


@pytest.mark.parametrize("instructions", native.instruction_sets())
@given(st.data())
def test_a_sparse_decoder_gives_the_whole_ones_values(instructions, data):
    dimension = data.draw(st.integers(1, 3))
    grid = tuple(data.draw(st.integers(1, 4)) for _ in range(dimension))
    widths = data.draw(st.lists(st.sampled_from([3, 8, 17, 40][: 5 - dimension]), min_size=1, max_size=7 - dimension))
    periodic = tuple(axis for axis in range(dimension) if data.draw(st.booleans()))
    activation = data.draw(st.sampled_from(list(reference.ACTIVATIONS)))
    layout = CoderLayout(dimension, 2, data.draw(st.integers(1, 3)), tuple(widths), True, periodic, activation)
    z, *weights = coder_inputs(2, grid, layout)
    whole = reference.coder(z, weights, layout)
    sides = whole.shape[1:-1]
    points = np.array([[0, side - 1, data.draw(st.integers(0, side - 1))] for side in sides])
    points = points[:, data.draw(st.integers(0, 2)) :]
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(native.OVERRIDE, instructions)
        for backend in ("auto", "reference"):
            found = SparseDecoder(layout, weights, grid, points, backend)(z)
            torch.testing.assert_close(found, whole[:, *points], rtol=0, atol=2e-5 * whole.abs().max().item())


def test_ten_sensors_on_a_fine_grid_take_few_of_its_points():
    layout = CoderLayout(2, 2, 1, (32, 32, 32, 16, 16, 16), True)
    points = np.random.default_rng(0).integers(256, size=(2, 10))
    decoder = SparseDecoder(layout, coder_inputs(1, (4, 4), layout)[1:], (4, 4), points, "auto")
    assert decoder._layout.widths == (32, 32, 32) and len(decoder._levels[-1][1].outer) <= 90


@pytest.mark.parametrize("table", ["corners", "inner", "outer"])
def test_the_kernel_refuses_a_place_beyond_its_list(table):
    places = torch.zeros(1, 3, dtype=torch.int64)
    tables = SparseLevel(places, torch.ones(1, 3), places, places)._replace(**{table: places + 2})
    with pytest.raises(ValueError, match="was given a bad"):
        cpu.sparse_level(torch.ones(1, 1, 1), tables, [torch.ones(3, 1), torch.ones(1)] * 2, "elu")


def values_at(locator, points, values):
    nodes, weights = locator.locate(locator.checked(points, "at"), "at")
    return (values[nodes] * weights).sum(1)


def linear(points):
    return 1 + points @ np.array([2.0, -3, 5])[: points.shape[1]]


@given(st.lists(st.integers(2, 6), min_size=1, max_size=3), st.booleans())
def test_a_grid_or_a_lattice_is_interpolated_as_scipy_does(sides, is_mesh):
    random = np.random.default_rng(0)
    lines = [np.sort(random.random(side)) if is_mesh else np.linspace(5, -2, side) for side in sides]
    nodes = np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(-1, len(sides))
    values = random.random(sides)
    points = np.r_[nodes, random.uniform(nodes.min(0), nodes.max(0), (9, len(sides)))]
    order = random.permutation(len(nodes)) if is_mesh else np.s_[:]
    geometry = Geometry(nodes[order]) if is_mesh else Geometry(extent=((5, -2),) * len(sides))
    found = values_at(Locator(geometry, (len(nodes),) if is_mesh else tuple(sides)), points, values.ravel()[order])
    np.testing.assert_allclose(found, RegularGridInterpolator(lines, values)(points), atol=1e-4 if is_mesh else 1e-12)


def test_a_periodic_side_goes_on_to_its_period():
    locator = Locator(Geometry(extent=((0, 3),)), (4,), (4 / 3,))
    assert values_at(locator, [3.25, 4], np.array([8.0, 0, 0, 4])).tolist() == pytest.approx([5, 8])
    with pytest.raises(HpcLdmError, match="outside"):
        values_at(locator, [4.1], np.zeros(4))


@pytest.mark.parametrize("unit", [1e-9, 1.0])
@pytest.mark.parametrize("has_cells", [True, False])
def test_a_mesh_is_exact_for_linear_fields_and_knows_its_hole(has_cells, unit):
    mesh = meshio.read(ROOT / "examples/plate.msh")
    triangles = mesh.cells_dict["triangle"]
    nodes = mesh.points * unit
    locator = Locator(Geometry(nodes, triangles if has_cells else None), (len(nodes),))
    inside = np.einsum("cij,ci->cj", nodes[triangles], np.random.default_rng(0).dirichlet([1] * 3, len(triangles)))[::9]
    for points in (inside, inside[:, :2], nodes[::7]):
        np.testing.assert_allclose(values_at(locator, points, linear(nodes / unit)), linear(points / unit), atol=1e-6)
    edges, uses = np.unique(np.sort(triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)), axis=0, return_counts=True)
    rim = nodes[np.unique(edges[uses == 1]), :2]
    hole = rim[((rim > rim.min(0)) & (rim < rim.max(0))).all(1)].mean(0)
    for point in ([*hole, 0], 1.01 * nodes.max(0), [*inside[0, :2], 0.1 * unit], [1e300, 0, 0]):
        with pytest.raises(HpcLdmError, match=r"at\[1\] = .* lies outside the domain"):
            values_at(locator, [inside[0], point], nodes[:, 0])


def boxes(dimension):
    """Makes a sheared grid of 3 nodes a side."""
    nodes = np.indices((3,) * dimension).reshape(dimension, -1).T @ (np.eye(dimension) + 0.2)
    return nodes, Topology.of_grid((3,) * dimension)


@pytest.mark.parametrize(("dimension", "convert"), [(1, replace), (2, replace), (3, replace), (3, as_polyhedra)])
def test_any_cell_has_its_own_shape_functions_or_its_one_value(dimension, convert):
    nodes, cells = boxes(dimension)
    cells = convert(cells)
    places = np.random.default_rng(0).uniform(0, 2, (60, dimension))
    points = places @ (np.eye(dimension) + 0.2)
    at_nodes = Locator(Geometry(nodes, topology=cells), (len(nodes),))
    np.testing.assert_allclose(values_at(at_nodes, points, linear(nodes)), linear(points), atol=1e-5)
    in_cells = Locator(Geometry(cells.centres(nodes), topology=replace(cells, points=nodes)), (len(cells),))
    expected = np.ravel_multi_index(tuple(places.astype(int).T), (2,) * dimension)
    assert values_at(in_cells, points, np.arange(len(cells))).tolist() == expected.tolist()


def cut_off(runs):
    return [replace(one, u=(one.u - 0.8 * one.u[-1].mean((0, 1))).clip(0)) for one in runs]


FINE = changed(tiny(), model={"widths": [8, 8, 4, 4]})
WAVES = list(decaying_waves(4, (45, 34), fields=2, times=4))
CLOUD = np.random.default_rng(0).random((1200, 2))
MODELS = {
    "conv": (WAVES, changed(FINE, model={"boundary": ["periodic", "zero"], "nonnegative": [True, False]}), None),
    "conv, conserved": (WAVES, changed(FINE, model={"conserved": True}), None),
    "conv on a mesh": (list(decaying_waves(4, (1200,), times=4)), changed(FINE, model={"modes": 2}), CLOUD),
    "modal": (cut_off(WAVES), modal(modes=2, conserved=True, nonnegative=[True, False]), None),
    "modal in float64": ([replace(one, u=1e6 + one.u) for one in WAVES], modal(time_input="transient"), None),
}


@pytest.mark.parametrize("name", MODELS)
def test_sensors_agree_with_the_whole_field_and_so_do_their_gradients(tmp_path, name):
    runs, config, coords = MODELS[name]
    hpc_ldm.write_dataset(tmp_path / "data", runs, coords=coords)
    model = hpc_ldm.train(tmp_path / "data", tmp_path, config, device="cpu")
    nodes = [0, 700, 31]
    at = model.info.coords[nodes]
    t = np.linspace(0, 1, 5)
    size = np.ptp(runs[0].u)
    starts = np.stack([runs[0].u[0], runs[1].u[2]])
    for u0 in (starts[0], starts[1], starts):  # A kept encoding must not outlive its state.
        whole = model.predict(u0, t, [1.0])
        whole = whole.reshape(*whole.shape[: u0.ndim - starts.ndim + 2], -1, u0.shape[-1])
        np.testing.assert_allclose(model.predict(u0, t, [1.0], at=at), whole[..., nodes, :], rtol=0, atol=1e-5 * size)

    def gradients(read):
        leaves = [torch.tensor(x, requires_grad=True) for x in (starts[0], [1.0])]
        return torch.autograd.grad(read(leaves[0], t, leaves[1]).sum(), leaves)

    found = gradients(lambda *query: model.predict(*query, at=at))
    for ours, theirs in zip(
        found, gradients(lambda *query: model.predict(*query).flatten(1, -2)[:, nodes]), strict=True
    ):
        torch.testing.assert_close(ours, theirs, rtol=0, atol=1e-3 * theirs.abs().max().item())
    copy = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(copy.predict(starts, t, [1.0], at=at), model.predict(starts, t, [1.0], at=at))


@pytest.mark.parametrize(
    ("at", "message"),
    [
        ([[0.5, 1.001]], r"at\[0\] = \[0.5, 1.001\] lies outside the domain. Give points within \[0, 1\] x \[0, 1\]"),
        ([0.5, 0.5], r"must be \(point, dimension\)"),
        (np.zeros((0, 2)), "one or more points"),
        ([[np.nan, 0]], "is nan"),
        (torch.zeros(1, 2, requires_grad=True), "no gradients in at"),
    ],
)
def test_bad_points_are_refused(at, message):
    with pytest.raises(HpcLdmError, match=message):
        hpc_ldm.load("adr").predict(np.zeros((32, 32, 1)), [0, 1], [0.03, 0.5, 0.5], at=at)


def test_forward_mode_passes_through_sensors_but_not_through_their_places():
    model = hpc_ldm.load("burgers")
    query = (model.info.initial_state, [0, 0.1])
    mu = torch.tensor([0.2], dtype=torch.float64)
    at = torch.tensor([[0.5]])
    found = torch.func.jacfwd(lambda mu: model.predict(*query, mu, at=at))(mu)
    np.testing.assert_allclose(found, model.jacobian(*query, mu, at=at), atol=1e-3)
    with pytest.raises(HpcLdmError, match="no gradients in at"):
        torch.func.jacfwd(lambda at: model.predict(*query, mu, at=at))(at)


def test_the_command_reads_named_columns_and_writes_points_for_paraview(cli, here):
    (here / "probes.csv").write_text("name,y [m],x [m]\nfirst,0.25,0.5\nsecond,0.6,0.4\n")
    command = ("predict", "adr", "--mu", 0.03, 0.5, 0.5, "--times", 0, 1, "--at", "probes.csv", "--out")
    assert cli(*command, "u.xdmf")[0] == 0
    expected = hpc_ldm.load("adr").predict(
        np.zeros((32, 32, 1)), [0, 1], [0.03, 0.5, 0.5], at=[[0.5, 0.25], [0.4, 0.6]]
    )
    with meshio.xdmf.TimeSeriesReader("u.xdmf") as reader:
        assert reader.read_points_cells()[0].tolist() == [[0.5, 0.25, 0], [0.4, 0.6, 0]]
        np.testing.assert_array_equal(reader.read_data(1)[1]["u"], expected[1, :, 0])
    (here / "probes.csv").write_text("x,y\n2,0\n")
    code, _, log = cli(*command, "u.npz")
    assert code == 2 and "probes.csv[0] = [2.0, 0.0] lies outside" in log and not (here / "u.npz").exists()
