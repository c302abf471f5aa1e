"""Writes examples/plate.msh and tests/meshes with Gmsh itself. Run it from the root, after `pip install gmsh`."""

from pathlib import Path

import gmsh
import numpy as np

from benchmarks.scoreboard.generated import plate_mesh

MESHES = Path("tests/meshes")
OPTIONS = {"MshFileVersion": 4.1, "Binary": 0, "SaveAll": 0, "SaveParametric": 0}


def save(path: Path, **options: float) -> None:
    for name, value in (OPTIONS | options).items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.write(str(path))


def scoreboards_plate() -> None:
    points, cells = plate_mesh()
    surface = gmsh.model.addDiscreteEntity(2)
    gmsh.model.mesh.addNodes(2, surface, 1 + np.arange(points.shape[1]), np.r_[points, 0 * points[:1]].T.ravel())
    gmsh.model.mesh.addElementsByType(surface, 2, [], 1 + cells.T.ravel())
    save(Path("examples/plate.msh"))


def square_with_hole() -> None:
    """The hole's centre is a node of no cell, and the surface is in two groups."""
    geo = gmsh.model.geo
    places = [(0, 0), (1, 0), (1, 1), (0, 1), (0.5, 0.5), (0.7, 0.5), (0.3, 0.5)]
    *corners, centre, right, left = (geo.addPoint(x, y, 0, 0.3) for x, y in places)
    sides = [geo.addLine(corner, corners[(index + 1) % 4]) for index, corner in enumerate(corners)]
    arcs = [geo.addCircleArc(right, centre, left), geo.addCircleArc(left, centre, right)]
    surface = geo.addPlaneSurface([geo.addCurveLoop(sides), geo.addCurveLoop(arcs)])
    geo.synchronize()
    for name in ("steel", "everything"):
        gmsh.model.addPhysicalGroup(2, [surface], name=name)
    gmsh.model.addPhysicalGroup(1, arcs, name="hole")
    gmsh.model.mesh.generate(2)
    save(MESHES / "hole.msh")
    save(MESHES / "hole-2.2.msh", MshFileVersion=2.2)
    save(MESHES / "hole-2.2-binary.msh", MshFileVersion=2.2, Binary=1)
    save(MESHES / "hole-all-binary.msh", SaveAll=1, Binary=1)
    save(MESHES / "hole.vtk", SaveAll=1)
    save(MESHES / "parametric.msh", SaveParametric=1)
    gmsh.model.mesh.setOrder(2)
    save(MESHES / "second-order.msh")
    gmsh.model.mesh.setOrder(1)
    gmsh.model.mesh.partition(2)
    save(MESHES / "hole-partitioned.msh")


def block() -> None:
    gmsh.model.occ.addBox(0, 0, 0, 1, 0.8, 0.6)
    gmsh.model.occ.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMin", 0.28)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.28)
    gmsh.model.mesh.generate(2)
    save(MESHES / "surface-only.msh")
    gmsh.model.mesh.generate(3)
    save(MESHES / "block.msh")


if __name__ == "__main__":
    MESHES.mkdir(exist_ok=True)
    gmsh.initialize()
    for make in (scoreboards_plate, square_with_hole, block):
        gmsh.clear()
        make()
