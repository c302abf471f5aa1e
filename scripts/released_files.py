"""Writes tiny files of today's formats into a new folder of tests/released. Those already there never change."""

import shutil
import sys
from pathlib import Path

import numpy as np

import hpc_ldm
from hpc_ldm.config.loading import load_config
from hpc_ldm.fom.generate import generate_dataset

TINY = ["model.widths=[4]", "model.channels=4", "train.steps=16", "train.validations=4", "train.batch_size=4"]
# Between them, they use every part of the model.
SOLVED = {
    "line": ("burgers", "problem.nodes=16", "problem.final_time=1", "sampling.points=[4]"),
    "plane": ("adr", "problem.nodes=6", "problem.final_time=1", "sampling.points=[2,2,2]", "model.embedding=4"),
}
MESH = [
    "model.widths=[4,4]",
    "model.latent_channels=2",
    "model.modes=2",
    "model.embedding=4",
    "model.boundary=[periodic,zero]",
    "model.parameter_input=sinusoidal",
    "model.parameter_scales=[log,linear]",
]
FEW = ["problem.steps=20", "sampling.interp=1", "sampling.extrap=0", "sampling.shard_size=16", "train.stride=2"]


def write_mesh(folder: Path) -> None:
    random = np.random.default_rng(0)
    t = 1e4 + np.linspace(0, 1, 6) ** 2
    coords = random.random((20, 2))
    offsets = np.array([0, 1e6])
    waves = (
        hpc_ldm.Trajectory(t=t, mu=mu, u=offsets + np.sin(6.3 * coords - np.outer(t - t[0], mu)[:, None]))
        for mu in random.uniform(0.5, 2, (5, 2))
    )
    hpc_ldm.write_dataset(folder, waves, coords=coords, fields=["v", "p"], parameters=["a", "b"])


def write_run(folder: Path, config: object) -> None:
    """Keeps the checkpoint before the last, so that there is something to resume."""
    model = hpc_ldm.train(folder / "data", folder, config, device="cpu", backend="reference")
    shutil.rmtree(folder / "tensorboard")
    max(folder.glob("checkpoints/*")).unlink()
    one = hpc_ldm.open_dataset(folder / "data")["train"][-1]
    np.savez(folder / "expected.npz", t=one.t, mu=one.mu, u=one.u, prediction=model.predict(one.u[0], one.t, one.mu))


def main(root: Path) -> None:
    root.mkdir()
    for name, (preset, *changes) in SOLVED.items():
        config = load_config(preset, [*TINY, *FEW, *changes])
        generate_dataset(config, root / name / "data", "scipy")
        write_run(root / name, config)
    write_mesh(root / "mesh/data")
    write_run(root / "mesh", load_config(None, [*TINY, *MESH]))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
