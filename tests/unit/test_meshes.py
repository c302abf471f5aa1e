import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import Delaunay

from hpc_ldm.data import regrid
from hpc_ldm.data.regrid import Nodes
from hpc_ldm.model.conv.interpolator import Interpolator


def carried(interpolation, values):
    indices, _ = interpolation
    interpolator = Interpolator(int(np.log2(len(indices))), [indices.shape[1]])
    interpolator.fill(interpolation)
    return interpolator(torch.tensor(values, dtype=torch.float32).reshape(1, -1, 1)).ravel().numpy()


@given(st.lists(st.integers(2, 7), min_size=1, max_size=3), st.booleans())
def test_a_shuffled_graded_lattice_loses_nothing(sides, has_hole):
    random = np.random.default_rng(sides)
    coords = np.stack(np.meshgrid(*(np.geomspace(1, 50, side) for side in sides)), -1).reshape(-1, len(sides))
    coords = random.permutation(coords)[1 if has_hole and len(coords) > 2 else 0 :]
    nodes = Nodes.of_mesh(coords)
    u = random.standard_normal(len(coords))
    inward, outward = nodes.interpolations(nodes.sides, (), ())
    np.testing.assert_allclose(carried(outward, carried(inward, u)), u, atol=1e-5)


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_cloud_with_a_hole_keeps_linear_functions(dimension):
    cloud = np.random.default_rng(0).random((600, dimension))
    coords = np.concatenate([cloud[np.linalg.norm(cloud - 0.5, axis=1) > 0.2], list(np.ndindex(*[2] * dimension))])
    nodes = Nodes.of_mesh(np.pad(coords, [(0, 0), (0, 3 - dimension)]))
    slope = np.arange(1.0, dimension + 1)
    assert len(nodes.sides) == dimension and len(coords) < np.prod(nodes.sides) < 5 * len(coords)
    inward, outward = nodes.interpolations(nodes.sides, (), ())
    points = np.stack(np.meshgrid(*(np.linspace(0, 1, side) for side in nodes.sides), indexing="ij"), -1)
    np.testing.assert_allclose(carried(inward, coords @ slope), (points @ slope).ravel(), atol=1e-5)
    np.testing.assert_allclose(carried(outward, points @ slope), coords @ slope, atol=1e-5)


def test_nodes_on_a_slanted_line():
    nodes = Nodes.of_mesh(np.linspace(0, 1, 30)[:, None] * [1, 2])
    inward, _ = nodes.interpolations(nodes.sides, (), ())
    assert (carried(inward, np.full(30, 3.0)) == 3).all()


@pytest.mark.parametrize("closed", [False, True])
def test_a_period_is_kept_on_a_grid_of_another_length(closed):
    x = np.linspace(0, 2 * np.pi, 250, endpoint=closed)
    inward, outward = Nodes.of_grid((250,)).interpolations((256,), [0], [] if closed else [0])
    on_grid = np.sin(np.linspace(0, 2 * np.pi, 256, endpoint=False) + 1)
    np.testing.assert_allclose(carried(inward, np.sin(x + 1)), on_grid, atol=1e-4)
    np.testing.assert_allclose(carried(outward, on_grid), np.sin(x + 1), atol=1e-4)


def test_a_swept_mesh_has_no_flat_tetrahedra(monkeypatch):
    """SciPy searches the whole mesh whenever it meets one, which makes the set-up quadratic."""
    meshes = []
    monkeypatch.setattr(regrid, "Delaunay", lambda nodes: meshes.append(Delaunay(nodes)) or meshes[-1])
    r, angle, z = np.meshgrid(np.linspace(0.2, 1, 4), np.linspace(0, 6, 15), np.linspace(0, 5, 12))
    nodes = Nodes.of_mesh(np.stack([r * np.cos(angle), r * np.sin(angle), z], -1).reshape(-1, 3))
    inward, _ = nodes.interpolations(nodes.sides, (), ())
    assert np.isfinite(meshes[0].transform).all() and not np.isfinite(Delaunay(nodes.places).transform).all()
    middle = carried(inward, nodes.places[:, 2]).reshape(nodes.sides)[nodes.sides[0] // 2, nodes.sides[1] // 2]
    np.testing.assert_allclose(middle, np.linspace(0, 1, len(middle)), atol=1e-5)
