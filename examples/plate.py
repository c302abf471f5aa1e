"""Heat in a plate with a hole: a conductivity for each quarter, a cold top, a heated bottom and a cooled hole.

hpc-ldm run examples/plate.toml --out runs/plate
"""

import numpy as np

import hpc_ldm


class Plate(hpc_ldm.Problem):
    """T_t = div(k grad T)"""

    mesh = "plate.msh"
    fields = ("temperature",)
    parameters = ("k_lower_left", "k_lower_right", "k_upper_left", "k_upper_right", "biot")
    positive = parameters
    linear = True

    def initial(self, x):
        return np.zeros_like(x[:1])

    def residual(self, u, t):
        is_right, is_upper = self.elements.centres >= 0.5
        quarter = np.where(is_upper, 2, 0) + np.where(is_right, 1, 0)
        return self.mu[quarter] * self.elements.weak_diffusion(u)

    def dirichlet(self, x, t):
        return np.where(np.isclose(x[1], 1), 0, np.nan)

    def flux(self, u, x, t):
        is_hole = np.hypot(*(x - 0.5)) < 0.3
        return np.select([is_hole, np.isclose(x[1], 0)], [self.mu[4] * u, -1])
