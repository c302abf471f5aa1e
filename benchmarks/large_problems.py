"""Exact solutions on meshes of any size. Their trajectories are made one at a time."""

from collections.abc import Iterable, Iterator

import numpy as np

from hpc_ldm import Surrogate, Trajectory


def cloud(count: int, sides: tuple[int, ...], seed: int, times: int = 26) -> Iterator[Trajectory]:
    """A wide Gaussian that drifts through the unit square or cube and spreads. Its velocity and diffusivity vary."""
    t = np.linspace(0, 1, times)
    for mu in np.random.default_rng(seed).uniform([0.1, -0.2, 0.005], [0.4, 0.2, 0.02], (count, 3)):
        variance = 0.02 + 2 * mu[2] * t[:, None]
        centres = (0.3 + mu[0] * t, 0.5 + mu[1] * t, 0.4 + 0.2 * t)
        u = np.ones(times, np.float32)
        for side, centre in zip(sides, centres, strict=False):
            line = np.exp(-((np.linspace(0, 1, side) - centre[:, None]) ** 2) / (2 * variance)) / np.sqrt(50 * variance)
            u = np.einsum("t...,ti->t...i", u, line.astype(np.float32))
        yield Trajectory(t=t, mu=mu, u=u[..., None])


def scattered_nodes(count: int) -> np.ndarray:
    """Nodes in the unit square, denser towards one side, and in no order."""
    x, y = np.random.default_rng(0).random((2, count))
    return np.c_[x * (1 + x) / 2, y]


def plume(count: int, nodes: np.ndarray, seed: int, times: int = 50) -> Iterator[Trajectory]:
    """The same in two dimensions, at any nodes."""
    x, y = np.float32(nodes.T)
    t = np.linspace(0, 1, times)
    for mu in np.random.default_rng(seed).uniform([0.1, 0.01], [0.4, 0.03], (count, 2)):
        u = np.empty((times, len(nodes), 1), np.float32)
        for snapshot, time in zip(u, t.tolist(), strict=True):
            variance = 0.03 + 2 * mu.item(1) * time
            squares = (x - 0.3 - mu.item(0) * time) ** 2 + (y - 0.4 - 0.2 * time) ** 2
            snapshot[:, 0] = 0.03 / variance * np.exp(squares / (-2 * variance))
        yield Trajectory(t=t, mu=mu, u=u)


def front(count: int, side: int, seed: int, times: int = 21, width: float = 0.004) -> Iterator[Trajectory]:
    """A ring that grows at some speed. At 512 points a side, its edge is a quarter of a pooled cell wide."""
    x = np.linspace(0, 1, side, dtype=np.float32)
    radii = np.hypot(x[:, None] - 0.45, x - 0.5)
    t = np.linspace(0, 1, times)
    for mu in np.random.default_rng(seed).uniform(0.1, 0.3, (count, 1)):
        yield Trajectory(t=t, mu=mu, u=np.tanh((np.float32(0.12 + mu * t)[:, None, None] - radii) / width)[..., None])


def mean_error(model: Surrogate, runs: Iterable[Trajectory]) -> float:
    errors = []
    for one in runs:
        truth = one.u.reshape(len(one.t), -1)
        difference = model.predict(one.u[0], one.t, one.mu).reshape(truth.shape) - truth
        errors.append(np.linalg.norm(difference, axis=1) / np.linalg.norm(truth, axis=1))
    return float(np.mean(errors))
