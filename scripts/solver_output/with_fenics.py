"""Writes p = x + 10 y + 100 t and u = (x + t, y - t) in each of FEniCS's ways."""

import dolfin

FOLDER = f"fenics{dolfin.MPI.comm_world.size}"
SQUARE = dolfin.UnitSquareMesh(4, 3)

series = {name: dolfin.File(f"{FOLDER}/{name}.pvd", "compressed") for name in ("unnamed", "p", "u")}
xdmf = {name: dolfin.XDMFFile(f"{FOLDER}/{name}.xdmf") for name in ("unnamed", "checkpoint", "checkpoint_DG0")}
for time in (0.0, 0.1, 0.2):
    pressure = dolfin.Expression("x[0] + 10 * x[1] + 100 * t", t=time, degree=2)
    velocity = dolfin.Expression(("x[0] + t", "x[1] - t"), t=time, degree=2)
    p = dolfin.interpolate(pressure, dolfin.FunctionSpace(SQUARE, "P", 1))
    u = dolfin.interpolate(velocity, dolfin.VectorFunctionSpace(SQUARE, "P", 2))
    for name, field in (("p", p), ("u", u)):
        series["unnamed"].write(field, time)
        xdmf["unnamed"].write(field, time)
        field.rename(name, "")
        series[name].write(field, time)
        xdmf["checkpoint"].write_checkpoint(field, name, time, append=time > 0 or name == "u")
    in_cells = dolfin.interpolate(pressure, dolfin.FunctionSpace(SQUARE, "DG", 0))
    xdmf["checkpoint_DG0"].write_checkpoint(in_cells, "p", time, append=time > 0)
