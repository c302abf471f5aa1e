"""Writes tiny files of today's formats into a new folder of tests/released. Those already there never change.

Between them, the runs use every part of a dataset and of both kinds of model.
"""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.spatial import Delaunay

import hpc_ldm
from hpc_ldm.config.loading import load_config
from hpc_ldm.fom.generate import generate_dataset

BRIEF = ["train.steps=16", "train.validations=4", "train.batch_size=4"]
CONV = [*BRIEF, "model.widths=[4]", "model.channels=4"]
MODAL = [*BRIEF, "model.kind=modal", "model.modes=2", "train.substeps=2"]
FEW = ["problem.steps=20", "problem.final_time=1", "sampling.interp=1", "sampling.extrap=0", "train.stride=1"]
LINE = [
    *CONV,
    *FEW,
    "problem.nodes=16",
    "sampling.shard_size=16",
    "problem.scheme=bdf2",
    "problem.save_every=2",
    "sampling.design=sobol",
    "sampling.count=4",
    "sampling.scales=[log]",
    "model.nonnegative=true",
    "model.conserved=true",
]
PLANE = [
    *CONV,
    *FEW,
    "problem.nodes=12",
    "sampling.shard_size=16",
    "problem.save_every=2",
    "sampling.points=[2,2,2]",
    "model.widths=[4,4]",
    "model.pooled_levels=1",
    "model.modes=0",
    "model.embedding=4",
    "train.augmentation=0",
]
MESH = [
    *CONV,
    "model.widths=[4,4]",
    "model.latent_channels=2",
    "model.modes=2",
    "model.embedding=4",
    "model.boundary=[periodic,zero]",
    "model.parameter_input=sinusoidal",
    "model.parameter_scales=[log,linear]",
    "model.time_input=transient",
    "model.fast_start=0.05",
]
DRIVEN = {
    "driven-conv": [*CONV, "model.second_order=true", "model.time_input=none"],
    "driven-modal": [
        *MODAL,
        "model.degree=2",
        "model.neurons=4",
        "model.time_input=none",
        "model.regression={input_degrees=[2,5], input_slopes=true, bilinear=true, ridge=1e-3, nonlinear_ridge=1e-3}",
    ],
}
CLOSURE = [
    *MODAL,
    "model.degree=1",
    "model.neurons=0",
    "model.time_input=transient",
    "model.regression={closure=4, intervals=4, ridge=1e-3}",
]
HPC_LDM = [sys.executable, "-m", "hpc_ldm"]


def waves(coords: np.ndarray, count: int, inputs: int = 0) -> Iterator[hpc_ldm.Trajectory]:
    """The times are late and uneven, and one field has a large offset."""
    random = np.random.default_rng(0)
    t = np.linspace(0, 1, 8) ** 1.5
    for mu in random.uniform(0.5, 2, (count, 2)):
        signals = random.normal(size=(len(t), inputs))
        phases = np.outer(t, mu) + 0.05 * signals.sum(1, keepdims=True).cumsum(0)
        u = np.array([0, 1e6]) + np.sin(6.3 * coords - phases[:, None])
        yield hpc_ldm.Trajectory(t=1e4 + t, mu=mu, u=u, inputs=signals if inputs else None)


def import_mesh(folder: Path) -> None:
    """Only `import` stores cells."""
    coords = np.random.default_rng(1).random((20, 2))
    runs = list(waves(coords, 6))
    arrays = {"params": [one.mu for one in runs], "times": runs[0].t, "coords": coords}
    arrays |= {"cells": Delaunay(coords).simplices, "snapshots": [one.u for one in runs]}
    with tempfile.TemporaryDirectory() as scratch:
        for name, values in arrays.items():
            np.save(Path(scratch, name), values)
        flags = [word for name in arrays for word in (f"--{name}", f"{name}.npy")]
        command = [*HPC_LDM, "import", *flags, "--axes", "trajectory time node field", "--out", folder.absolute()]
        subprocess.run(command, cwd=scratch, check=True)


def write_run(folder: Path, config: object) -> None:
    """Keeps the checkpoint before the last, so that there is something to resume. The reference takes no long steps."""
    model = hpc_ldm.train(folder / "data", folder, config, device="cpu", backend="reference")
    shutil.rmtree(folder / "tensorboard")
    max(folder.glob("checkpoints/step-*")).unlink()
    one = hpc_ldm.open_dataset(folder / "data")["train"][-1]
    query = {"t": one.t, "mu": one.mu} | ({} if one.inputs is None else {"inputs": one.inputs})
    answers = {"prediction": model.predict(one.u[0], **query), "estimate": model.estimate_error(one.u[0], **query)}
    np.savez(folder / "expected.npz", u=one.u, tolerance=model.info.tolerance, **query, **answers)


def main(root: Path) -> None:
    root.mkdir()
    line = load_config("burgers", LINE)
    generate_dataset(line, root / "line/data", "scipy")
    generate_dataset(line, root / "line/data", "scipy", added=lambda _: np.array([[0.3]]))
    write_run(root / "line", line)

    plane = load_config("adr", PLANE)
    generate_dataset(plane, root / "plane/data", "scipy")
    write_run(root / "plane", plane)

    for name, settings in (("mesh", MESH), ("closure", CLOSURE)):
        import_mesh(root / name / "data")
        write_run(root / name, load_config(None, settings))

    for name, settings in DRIVEN.items():
        runs = waves(np.linspace(0, 1, 8)[:, None], 6, inputs=2)
        hpc_ldm.write_dataset(root / name / "data", runs, fields=["v", "p"], parameters=["a", "b"], inputs=["f", "g"])
        write_run(root / name, load_config(None, settings))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
