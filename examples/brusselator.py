"""A PDE of your own: two chemicals that react and diffuse.

hpc-ldm run examples/brusselator.toml --out runs/brusselator
"""

import numpy as np

import hpc_ldm


class Brusselator(hpc_ldm.Problem):
    """u_t = D u_xx + 1 - (feed + 1) u + u^2 v,  v_t = D v_xx + feed u - u^2 v"""

    bounds = ((0.0, 1.0),)
    fields = ("u", "v")
    parameters = ("diffusivity", "feed")
    positive = ("diffusivity",)

    def initial(self, x):
        return np.stack([1 + 0.5 * np.cos(np.pi * x[0]), 2 + 0.5 * np.cos(2 * np.pi * x[0])])

    def residual(self, state, t):
        u, v = state
        diffusivity, feed = self.mu
        reaction = np.stack([1 - (feed + 1) * u + u**2 * v, feed * u - u**2 * v])
        return diffusivity * self.elements.weak_diffusion(state) - self.elements.weak_value(reaction)
