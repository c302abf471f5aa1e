"""Chooses the temperature at a rod's end so that a sensor follows a target, and tries it on the full-order solver.

python examples/steer_rod.py
"""

import contextlib
import tempfile

import numpy as np
import torch
from scipy.interpolate import CubicSpline

import hpc_ldm


class Rod(hpc_ldm.Problem):
    """u_t = 0.2 u_xx - u^2, where an input sets the temperature at the left end."""

    bounds = ((0.0, 1.0),)
    parameters = ()
    inputs = ("heater",)

    def draw_inputs(self, t, rng):
        return CubicSpline(np.linspace(0, t[-1], 9), [0, *rng.uniform(0, 2, 8)])(t)

    def initial(self, x):
        return np.zeros_like(x)

    def residual(self, u, t):
        return 0.2 * self.elements.weak_diffusion(u) + self.elements.weak_value(u**2)

    def dirichlet(self, x, t):
        return np.where(x[0] == 0, self.inputs_at(t)[0], np.nan)


class SteeredRod(Rod):
    """The same rod under the signal that was chosen."""

    def draw_inputs(self, t, rng):
        return np.load("chosen.npy")


def simulate(name, signals):
    problem = {"name": f"{__file__}:{name}", "nodes": 21, "steps": 80, "final_time": 4.0, "scheme": "bdf2"}
    return hpc_ldm.generate({"problem": problem, "sampling": {"signals": signals, "interp": 0}}, name)


def main():
    data = simulate("Rod", signals=24)
    model = hpc_ldm.train(data, "run", {"model": {"kind": "modal"}, "train": {"steps": 20}})
    t = data["train"][0].t
    target = torch.tensor(0.5 * np.tanh(t**2 / 2) + 0.1 * np.sin(2 * t) * np.tanh(t**3 / 4))

    free = torch.ones(len(t) - 1, dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.LBFGS([free], max_iter=60, line_search_fn="strong_wolfe")

    def heater():  # It starts cold, as the rod does.
        return torch.cat([torch.zeros(1), free])[:, None]

    def cost():
        optimizer.zero_grad()
        sensor = model.predict(model.info.initial_state, t, inputs=heater(), at=[[0.3]])[:, 0, 0]
        value = (sensor - target).square().sum() + 0.01 * heater().diff(dim=0).square().sum()
        value.backward()
        return value

    optimizer.step(cost)
    np.save("chosen.npy", heater().detach().numpy())
    solved = simulate("SteeredRod", signals=1)["train"][0].u[:, 6, 0]  # This node lies at 0.3.
    print(f"On the full-order solver, the sensor misses the target by at most {abs(solved - target.numpy()).max():.4f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        main()
