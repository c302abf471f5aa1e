"""The cases whose files others have published. docs/results.md says where each comes from."""

from pathlib import Path

import numpy as np
from scipy.io import loadmat

from benchmarks.scoreboard.simulations import Simulations
from hpc_ldm import Trajectory
from hpc_ldm.data.geometry import Geometry


def _lone_run(t: np.ndarray, u: np.ndarray) -> list[Trajectory]:
    return [Trajectory(t=t.ravel().astype(float), mu=np.zeros(0), u=u)]


def burgers_shock(file: Path) -> Simulations:
    arrays = loadmat(file)
    return Simulations(_lone_run(arrays["t"], arrays["usol"].T[..., None]))


def cylinder(folder: Path) -> Simulations:
    u = np.stack([np.load(folder / f"snapshots_{name}.npy") for name in ("vx", "vy", "pressure")], -1)
    geometry = Geometry.of_nodes(np.load(folder / "pts.npy"), "pts.npy")
    return Simulations(_lone_run(np.load(folder / "time.npy"), u), geometry=geometry)


def euler(file: Path) -> Simulations:
    u = np.load(file).reshape(3, 400, -1).T
    return Simulations(_lone_run(np.arange(len(u)), u))


def heat(folder: Path) -> Simulations:
    snapshots = np.load(folder / "snapshots.npy")
    t = np.arange(snapshots.shape[1], dtype=float)
    parameters = np.load(folder / "params.npy")
    runs = [Trajectory(t=t, mu=mu, u=u[..., None]) for mu, u in zip(parameters, snapshots, strict=True)]
    return Simulations(runs, geometry=Geometry.of_nodes(np.load(folder / "coords.npy"), "coords.npy"))
