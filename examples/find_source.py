"""Recovers the position of ADR's source from five noisy sensors, by gradient descent through `predict`.

python examples/find_source.py
"""

import tempfile
from pathlib import Path
from subprocess import run
from sys import executable

import numpy as np
import torch

import hpc_ldm

DIFFUSIVITY = 0.03
SOURCE = (0.44, 0.57)
SENSORS = ([8, 8, 16, 23, 23], [8, 23, 16, 8, 23])  # nodes of the 32 x 32 grid
NOISE = 0.05  # of the readings' spread


def true_solution():
    """From the full-order solver, at the midpoint of a small box around the true parameters."""
    mu = np.array([DIFFUSIVITY, *SOURCE])
    settings = {
        "problem.steps": 100,
        "problem.final_time": np.pi,
        "sampling.low": (mu - 1e-3).tolist(),
        "sampling.high": (mu + 1e-3).tolist(),
        "sampling.points": [2, 2, 2],
        "sampling.extrap": 0,
    }
    with tempfile.TemporaryDirectory() as folder:
        flags = [f"--set={name}={value}" for name, value in settings.items()]
        run([executable, "-m", "hpc_ldm", "generate", "adr", "--solver=scipy", "--out", folder, *flags], check=True)
        return hpc_ldm.open_dataset(Path(folder))["interp"][0]


def main():
    truth = true_solution()
    model = hpc_ldm.load("adr")
    t = truth.t[::10]
    readings = torch.from_numpy(truth.u[::10, *SENSORS])
    readings += NOISE * readings.std() * torch.randn(readings.shape, generator=torch.Generator().manual_seed(0))

    position = torch.tensor([0.5, 0.5], requires_grad=True)
    optimizer = torch.optim.Adam([position], lr=5e-3, betas=(0.7, 0.99))
    for _ in range(80):
        mu = torch.cat([torch.tensor([DIFFUSIVITY]), position])
        misfit = (model.predict(truth.u[0], t, mu)[:, *SENSORS] - readings).square().mean()
        optimizer.zero_grad()
        misfit.backward()
        optimizer.step()
    print("found {:.4f} {:.4f}, true {} {}".format(*position.tolist(), *SOURCE))


if __name__ == "__main__":
    main()
