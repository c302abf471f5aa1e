"""Problems that draw their own inputs."""

import numpy as np

import hpc_ldm


class Tank(hpc_ldm.Problem):
    """u_t = u_xx + gain * inflow(t) from the first level. It stays even, and is the inflow's integral."""

    bounds = ((0.0, 1.0),)
    parameters = ("gain",)
    inputs = ("inflow", "level")
    linear = True

    def draw_inputs(self, t, rng):
        return rng.normal(size=(len(t), 2))

    def initial(self, x):
        return np.full_like(x, self.inputs_at(0.0)[1])

    def residual(self, u, t):
        return self.elements.weak_diffusion(u) - self.elements.weak_value(0 * u + self.mu[0] * self.inputs_at(t)[0])


class Misnamed(Tank):
    """It has one name for two inputs."""

    inputs = ("inflow",)


class OwnBusiness(hpc_ldm.Problem):
    """It has a member called `inputs` for a purpose of its own."""

    bounds = ((0.0, 1.0),)
    parameters = ("gain",)
    inputs = 2.0

    def initial(self, x):
        return np.ones_like(x)

    def residual(self, u, t):
        return self.elements.weak_value(self.inputs * u)


def tank(mu, rng):
    t = np.linspace(0, 1, 5)
    inflow = rng.normal(size=5)
    return hpc_ldm.Trajectory(t=t, mu=mu, u=np.outer(inflow.cumsum(), [1, 2])[..., None], inputs=inflow)


tank.inputs = ("inflow",)
