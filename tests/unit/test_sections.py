"""The report's pictures of a domain. A linear field must be exact on them, and they must cover the right area."""

from dataclasses import replace

import meshio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT, as_polyhedra

from hpc_ldm.data import topology
from hpc_ldm.data.geometry import Geometry
from hpc_ldm.data.topology import Topology
from hpc_ldm.evaluation.domain import Domain
from hpc_ldm.evaluation.report.sections import MOST_VERTICES, sections_of

SLOPES = np.array([2.0, -3, 5])
BOX = np.array([3.0, 2, 1])
HEXAHEDRON_PARTS = {
    topology.HEXAHEDRON: [range(8)],
    topology.WEDGE: [[0, 2, 1, 4, 6, 5], [0, 3, 2, 4, 7, 6]],
    topology.PYRAMID: [[0, 1, 2, 3, 6], [0, 4, 5, 1, 6], [0, 3, 7, 4, 6]],
    topology.TETRAHEDRON: [[0, 1, 2, 6], [0, 2, 3, 6], [0, 3, 7, 6], [0, 7, 4, 6], [0, 4, 5, 6], [0, 5, 1, 6]],
}


def on_mesh(nodes, cells=None):
    return Domain(Geometry(nodes, topology=cells), (len(nodes),))


def in_cells(nodes, cells):
    return Domain(Geometry(cells.centres(nodes), topology=replace(cells, points=nodes)), (len(cells),))


def lattice(sides, power=1.0):
    return (np.indices(sides).reshape(len(sides), -1).T / (np.array(sides) - 1)) ** power * BOX[: len(sides)]


def solid(kind, sides=(4, 4, 4)):
    boxes = Topology.of_grid(sides)
    if kind == topology.POLYHEDRON:
        return as_polyhedra(boxes)
    parts = np.array(HEXAHEDRON_PARTS[kind])
    return Topology.of_table(boxes.table()[:, parts].reshape(-1, parts.shape[1]), kind)


def areas(section):
    corners = section.points[section.triangles]
    return np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 2


def level(section):
    return float(section.label.split(" = ")[1]) if section.label else 0.0


def assert_exact(domain, section):
    field = domain.points @ SLOPES[: domain.points.shape[1]]
    expected = section.points @ SLOPES[list(section.axes)] + level(section) * SLOPES[3 - sum(section.axes)]
    np.testing.assert_allclose(section.values(field[None])[0], expected, atol=1e-4)


def assert_fill_the_box(domain, count):
    sections = sections_of(domain)
    assert len(sections) == count
    for section in sections:
        assert_exact(domain, section)
        assert areas(section).sum() == pytest.approx(BOX[list(section.axes)].prod())


@given(st.lists(st.integers(2, 7), min_size=2, max_size=3), st.booleans())
def test_a_grid_is_drawn_in_its_own_coordinates(sides, is_reversed):
    extent = tuple((length, 0.0) if is_reversed else (0.0, length) for length in BOX[: len(sides)])
    domain = Domain(Geometry(extent=extent), tuple(sides))
    slices = sum(len({round(share * (side - 1)) for share in (0.1, 0.3, 0.5, 0.7, 0.9)}) for side in sides)
    assert_fill_the_box(domain, 1 if len(sides) == 2 else slices)


def test_a_side_of_one_point_is_no_dimension():
    (section,) = sections_of(Domain(Geometry(), (5, 1, 4)))
    assert section.axes == (0, 2) and areas(section).sum() == pytest.approx(12)
    assert sections_of(Domain(Geometry(), (1, 9))) == []


@pytest.mark.parametrize("kind", [*HEXAHEDRON_PARTS, topology.POLYHEDRON])
def test_any_solid_cells_are_sliced(kind):
    nodes = lattice((4, 4, 4), 1.5)
    assert_fill_the_box(on_mesh(nodes, solid(kind)), 15)


@pytest.mark.parametrize("kind", [topology.HEXAHEDRON, topology.POLYHEDRON])
def test_a_cells_own_value_fills_its_part_of_a_slice(kind):
    for section in sections_of(in_cells(lattice((4, 4, 4)), solid(kind))):
        middles = np.insert(section.points[section.triangles].mean(1), 3 - sum(section.axes), level(section), 1)
        expected = np.ravel_multi_index(tuple((3 * middles / BOX).astype(int).T), (3, 3, 3))
        has_area = areas(section) > 1e-9
        assert (section.values(np.arange(27.0)[None])[0] == expected)[has_area].all() and has_area.sum() >= 18


def test_a_slice_through_a_layer_of_nodes_is_whole():
    assert_fill_the_box(on_mesh(lattice((11, 3, 11)), solid(topology.TETRAHEDRON, (11, 3, 11))), 15)


def test_one_layer_of_thick_cells_is_a_plane():
    (section,) = sections_of(in_cells(lattice((4, 3, 2)), Topology.of_grid((4, 3, 2))))
    np.testing.assert_allclose(np.bincount(section.values(np.arange(6.0)[None])[0].astype(int), areas(section)), 1)


def test_polygons_are_filled_and_boundary_lines_left_out():
    parts = [Topology.of_table(np.array([[0, 1]]), topology.LINE), Topology.of_grid((4, 3))]
    cells = Topology.joined([parts[0], Topology.of_table(parts[1].table(), topology.POLYGON)], [0, 0])
    assert_fill_the_box(on_mesh(lattice((4, 3)), cells), 1)


def test_a_cell_of_second_order_uses_all_its_nodes():
    nodes = np.array([[0, 0], [2, 0], [0, 2], [1, 0], [1, 1], [0, 1]], float)
    (section,) = sections_of(on_mesh(nodes, Topology.of_table(np.arange(6)[None], 22)))
    assert np.unique(section.triangles).tolist() == list(range(6)) and section.cells.tolist() == [0] * 4


@pytest.mark.parametrize(("has_cells", "tolerance"), [(True, 1e-9), (False, 0.03)])
def test_a_hole_stays_open(has_cells, tolerance):
    """It is an eighth of the plate. Without cells, short chords trim its rim."""
    mesh = meshio.read(ROOT / "examples/plate.msh")
    triangles = mesh.cells_dict["triangle"]
    domain = Domain(Geometry(mesh.points, triangles if has_cells else None), (len(mesh.points),))
    (section,) = sections_of(domain)
    assert_exact(domain, section)
    area = areas(replace(section, points=mesh.points[:, :2], triangles=triangles)).sum()
    assert (
        areas(section).sum() == pytest.approx(area, rel=tolerance)
        and area < 0.95 * np.ptp(mesh.points[:, :2], 0).prod()
    )


@pytest.mark.parametrize("sides", [(30, 6), (9, 5, 6)])
def test_a_stretched_lattice_needs_no_cells(sides):
    domain = on_mesh(np.random.default_rng(0).permutation(lattice(sides, 3.0)))
    for section in sections_of(domain):
        assert_exact(domain, section)
        assert areas(section).sum() == pytest.approx(BOX[list(section.axes)].prod(), rel=0.02)


def test_a_surface_is_seen_from_three_sides_with_its_nearest_part_on_top():
    angle, height = (lattice((17, 3)) * [2 * np.pi / 3, 1]).T
    nodes = np.c_[np.cos(angle), np.sin(angle), height]
    sections = sections_of(on_mesh(nodes, Topology.of_grid((17, 3))))
    assert [section.label for section in sections] == [f"seen against {axis}" for axis in "zyx"]
    assert nodes[sections[2].triangles[-1], 0].max() == 1 and areas(sections[2]).sum() == pytest.approx(8)


@pytest.mark.parametrize("cells", [None, Topology.of_grid((9,))])
def test_a_slanted_line_is_drawn_as_dots(cells):
    nodes = np.linspace([0, 0], [1, 2], 9)
    (section,) = sections_of(on_mesh(nodes, cells))
    np.testing.assert_allclose(section.values(nodes.T).T, section.points, atol=0.02)


@pytest.mark.parametrize("kind", ["grid", "nodes", "cells", "cloud"])
def test_a_large_domain_is_coarsened(kind):
    sides = (400, 300)
    nodes = lattice(sides)
    cells = Topology.of_grid(sides)
    domains = {
        "grid": Domain(Geometry(extent=((0, 3), (0, 2))), sides),
        "nodes": on_mesh(nodes, cells),
        "cells": in_cells(nodes, cells),
        "cloud": on_mesh(nodes),
    }
    (section,) = sections_of(domains[kind])
    assert section.is_coarsened and MOST_VERTICES / 2 < len(section.points) <= MOST_VERTICES
    assert areas(section).sum() == pytest.approx(6, rel=0.01)
    places = section.points[section.triangles].mean(1) if section.is_flat else section.points
    np.testing.assert_allclose(section.values(domains[kind].points.T).T, places, atol=0.02)
