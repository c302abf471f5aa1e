"""Writes p = x + 10 y + 100 t and u = (x + t, y - t) in each of dolfinx's ways."""

import numpy as np
from dolfinx import fem, io, mesh
from mpi4py import MPI

COMM = MPI.COMM_WORLD
FOLDER = f"dolfinx{COMM.size}"
SQUARE = mesh.create_unit_square(COMM, 4, 3)


def pressure(element: tuple[str, int], t: float) -> fem.Function:
    p = fem.Function(fem.functionspace(SQUARE, element), name="p")
    p.interpolate(lambda x: x[0] + 10 * x[1] + 100 * t)
    return p


def velocity(t: float) -> fem.Function:
    u = fem.Function(fem.functionspace(SQUARE, ("P", 1, (2,))), name="u")
    u.interpolate(lambda x: np.stack([x[0] + t, x[1] - t]))
    return u


files = {name: io.VTKFile(COMM, f"{FOLDER}/{name}.pvd", "w") for name in ("together", "apart", "P2", "DG0", "DG1")}
with io.XDMFFile(COMM, f"{FOLDER}/all.xdmf", "w") as xdmf:
    xdmf.write_mesh(SQUARE)
    for time in (0, 0.1, 0.2):
        fields = [pressure(("P", 1), time), velocity(time)]
        files["together"].write_function(fields, time)
        for field in fields:
            files["apart"].write_function(field, time)
            xdmf.write_function(field, time)
        for name in ("P2", "DG0", "DG1"):
            files[name].write_function(pressure((name[:-1], int(name[-1])), time), time)
for file in files.values():
    file.close()
