"""The plate of plate.py by a parallel solver of your own: dolfinx 0.10, with elements of the second order.

mpiexec -n 2 hpc-ldm generate examples/dolfinx_plate.toml --ranks-per-solve 2 --out data/dolfinx-plate
"""

from pathlib import Path

import basix.ufl
import meshio
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import hpc_ldm

FILE = meshio.gmsh.read(Path(__file__).with_name("plate.msh"))
POINTS = FILE.points[:, :2].copy()
CELLS = FILE.get_cells_type("triangle").astype(np.int64)
DEGREE = 2
TIMES = np.linspace(0, 1, 51)


def plate(mu, comm):
    """Every rank of `comm` calls it. dolfinx's tutorials have MPI.COMM_WORLD where this has `comm`."""
    given = slice(None if comm.rank == 0 else 0)
    triangle = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    domain = mesh.create_mesh(comm, cells=CELLS[given], x=POINTS[given], e=triangle)
    space = fem.functionspace(domain, ("Lagrange", DEGREE))
    top = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[1], 1))
    # Constants keep the parameters out of the compiled forms, so that those are compiled once.
    biot = fem.Constant(domain, mu[4])
    conductivity = fem.Function(fem.functionspace(domain, ("DG", 0)))
    conductivity.interpolate(lambda x: mu[np.where(x[1] >= 0.5, 2, 0) + np.where(x[0] >= 0.5, 1, 0)])

    x = ufl.SpatialCoordinate(domain)
    at_hole = ufl.conditional((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2 < 0.3**2, 1, 0)
    at_bottom = ufl.conditional(x[1] < 1e-9, 1, 0)
    u = ufl.TrialFunction(space)
    v = ufl.TestFunction(space)
    last = fem.Function(space)
    inside = (u - last) / TIMES[1] * v + conductivity * ufl.dot(ufl.grad(u), ufl.grad(v))
    problem = LinearProblem(
        *ufl.system(inside * ufl.dx + (biot * u * at_hole - at_bottom) * v * ufl.ds),
        bcs=[fem.dirichletbc(0.0, top, space)],
        petsc_options_prefix="plate_",
        petsc_options={"ksp_type": "preonly", "pc_type": "lu", "ksp_error_if_not_converged": True},
    )

    at_nodes = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    values = [at_nodes.x.array.copy()]
    for _ in TIMES[1:]:
        last.x.array[:] = problem.solve().x.array
        at_nodes.interpolate(last)
        values.append(at_nodes.x.array.copy())

    # dolfinx numbers the nodes anew for each count of ranks, so rank 0 puts them back in the file's order.
    numbers = np.empty(len(values[0]), np.int64)
    numbers[at_nodes.function_space.dofmap.list] = domain.geometry.input_global_indices[domain.geometry.dofmap]
    snapshots = np.empty((len(TIMES), len(POINTS), 1))
    for their_numbers, their_values in comm.gather((numbers, values)) or ():
        snapshots[:, their_numbers, 0] = their_values
    return hpc_ldm.Trajectory(t=TIMES, mu=mu, u=snapshots) if comm.rank == 0 else None


plate.parameters = ("k_lower_left", "k_lower_right", "k_upper_left", "k_upper_right", "biot")
plate.fields = ("temperature",)
plate.coords = POINTS
plate.cells = CELLS
