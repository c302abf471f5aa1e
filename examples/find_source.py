"""Fits ADR's source and diffusivity to five noisy sensors, with SciPy's least squares.

python examples/find_source.py
"""

import tempfile

import numpy as np
from scipy.optimize import least_squares

import hpc_ldm

TRUE = np.array([0.03, 0.44, 0.57])  # the diffusivity, and the source's x and y
NODES = np.array([[8, 8], [8, 23], [16, 16], [23, 8], [23, 23]])  # of the 32 x 32 grid
NOISE = 0.05  # of the readings' spread

# The measurements come from the full-order solver, at the midpoint of a small box around the true parameters.
box = {"low": list(TRUE - 1e-3), "high": list(TRUE + 1e-3), "points": [2, 2, 2], "extrap": 0}
with tempfile.TemporaryDirectory() as folder:
    config = {"base": "adr", "problem": {"steps": 100, "final_time": np.pi}, "sampling": box}
    truth = hpc_ldm.generate(config, folder)["interp"][0]
t = truth.t[::10]
readings = truth.u[::10, *NODES.T]
readings += NOISE * readings.std() * np.random.default_rng(0).standard_normal(readings.shape)

model = hpc_ldm.load("adr")
sensors = NODES / 31
low, high = np.transpose(list(model.info.parameters.values()))
fit = least_squares(
    lambda mu: (model.predict(truth.u[0], t, mu, at=sensors) - readings).ravel(),
    x0=(low + high) / 2,
    jac=lambda mu: model.jacobian(truth.u[0], t, mu, at=sensors).reshape(-1, len(mu)),
    bounds=(low, high),
    x_scale=high - low,
)
print("found {1:.4f} {2:.4f}, diffusivity {0:.4f}".format(*fit.x))
print("true {1:.4f} {2:.4f}, diffusivity {0:.4f}".format(*TRUE))
