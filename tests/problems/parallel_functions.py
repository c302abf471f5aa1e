"""Users' own parallel solvers. Each gives u = exp(-mu x t), or its backward Euler steps, at 8 points."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import petsc4py

import hpc_ldm

petsc4py.init(["solver", "-ksp_type", "cg", "-ksp_rtol", "1e-12"])
from petsc4py import PETSc  # noqa: E402

X = np.linspace(1, 2, 8)
T = np.linspace(0, 1, 3)
# Each rank of this program works out some of the points.
PROGRAM = """
import sys, numpy as np
from mpi4py import MPI
comm = MPI.COMM_WORLD
assert comm.size == 2
x = np.array_split(np.linspace(1, 2, 8), 2)[comm.rank]
if pieces := comm.gather(np.exp(-float(sys.argv[1]) * np.outer([0, 0.5, 1], x))):
    print(np.hstack(pieces).tolist())
"""


def petsc_steps(mu):
    """Yields the states as PETSc's vectors, on the communicators that petsc4py's tutorials use."""
    matrix = PETSc.Mat().createAIJ((8, 8), nnz=1)
    for row in range(*matrix.getOwnershipRange()):
        matrix[row, row] = 1 + 0.5 * mu[0] * X[row]
    matrix.assemble()
    ksp = PETSc.KSP().create(PETSc.COMM_WORLD)
    ksp.setOperators(matrix)
    ksp.setFromOptions()
    assert ksp.getType() == "cg"
    u = matrix.createVecRight()
    u.set(1)
    for _ in T:
        yield u
        ksp.solve(u.copy(), u)


def plain_petsc(mu):
    snapshots = []
    for u in petsc_steps(mu):
        scatter, whole = PETSc.Scatter.toZero(u)
        scatter.scatter(u, whole)
        snapshots.append(whole.array.copy())
    return hpc_ldm.Trajectory(t=T, mu=mu, u=np.array(snapshots)[..., None])


def ungathered(mu):
    return hpc_ldm.Trajectory(t=T, mu=mu, u=np.array([u.array.copy() for u in petsc_steps(mu)])[..., None])


def with_comm(mu, comm):
    assert comm.size == PETSc.COMM_WORLD.size == int(os.environ.get("SHARING", 1))
    if (os.environ.get("FAILS_ON"), mu[0]) == (str(comm.rank), 2):
        raise RuntimeError("the licence server is down")
    pieces = comm.gather(np.exp(-mu[0] * np.outer(T, np.array_split(X, comm.size)[comm.rank])))
    return hpc_ldm.Trajectory(t=T, mu=mu, u=np.hstack(pieces)[..., None]) if pieces else None


with_comm.coords = X[:, None]
with_comm.cells = np.c_[0:7, 1:8]


def impatient(mu, comm):
    sys.modules["hpc_ldm.fom.black_box"]._PATIENCE = 0.5
    return with_comm(mu, comm)


def starts_a_program(mu):
    output = subprocess.check_output(
        [Path(sys.executable).with_name("mpiexec"), "-n", "2", sys.executable, "-c", PROGRAM, str(mu[0])]
    )
    subprocess.check_call([sys.executable, "-c", "from mpi4py import MPI; assert MPI.COMM_WORLD.size == 1"])
    return hpc_ldm.Trajectory(t=T, mu=mu, u=np.array(json.loads(output))[..., None])
