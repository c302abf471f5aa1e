"""Classes for solves that ranks share."""

import numpy as np
from manufactured import Curved, manufactured

import hpc_ldm
from hpc_ldm.fom.mesh import box_mesh

Radiating = manufactured(Curved(), "mixed", mesh="../meshes/block.msh")
Box = manufactured(Curved(), "robin", bounds=((0, 1), (0, 2), (-1, 0)))


class Membrane(hpc_ldm.Problem):
    """u_t = v, v_t = speed^2 laplace(u), clamped all round. The hole's centre is a node of no cell."""

    mesh = "../meshes/hole-all-binary.msh"
    fields = ("u", "v")
    parameters = ("speed",)
    linear = True

    def initial(self, x):
        hill = np.sin(np.pi * x).prod(0) * (np.hypot(*(x - 0.5)) - 0.2) * np.exp(x[0])
        return np.stack([hill, 0 * hill])

    def residual(self, state, t):
        u, v = state
        return np.stack([-self.elements.weak_value(v), self.mu[0] ** 2 * self.elements.weak_diffusion(u)])

    def dirichlet(self, x, t):
        return 0


class Graded(Radiating):
    """Heat on cells whose widths span nine orders of magnitude, where multigrid fails."""

    points, cells = box_mesh([(0, 1), (0, 1)], [30, 30])
    mesh = (points.T**6, cells.T)
    linear = True
    flux = None

    def dirichlet(self, x, t):
        return np.where(x[0] == 0, 2, np.nan)


class Fragile(Radiating):
    """It fails in one corner of the mesh, which only one rank holds: by raising at mu = 1, and by NaN at mu = 2."""

    def residual(self, u, t):
        is_corner = self.elements.centres.sum(0) < 0.4
        if self.mu[0] == 1 and t > 0.3 and is_corner.any():
            raise OSError("no table of properties")
        return np.where(is_corner & (self.mu[0] == 2), np.nan, super().residual(u, t))
