"""Small problems, and ways to start real processes."""

import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import time
import venv
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import tomli_w
import torch

import hpc_ldm
from hpc_ldm.config.loading import load_config
from hpc_ldm.data import topology
from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.topology import Topology
from hpc_ldm.data.training_set import TrainingSet
from hpc_ldm.model.storage.model_file import read_model
from hpc_ldm.training.batch import StagedBatch
from hpc_ldm.training.checkpoints import checkpoint_paths, newest_checkpoint
from hpc_ldm.training.distributed import DistributedContext
from hpc_ldm.training.model_builder import ModelBuilder
from hpc_ldm.training.trainer import Trainer

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
SMALL_BURGERS = {
    "base": "burgers",
    "problem": {"nodes": 64, "steps": 100, "final_time": 5.0},
    "sampling": {"low": [0.1], "outer_low": [0.1], "points": [10], "interp": 3, "extrap": 2, "shard_size": 2},
    "model": {"widths": [16, 16], "channels": 16, "embedding": 16, "scheme": "ralston2"},
    "train": {"steps": 300, "validations": 3, "window": 10, "batch_size": 8, "substeps": 2},
}
SMALL_ADR = {
    "base": "adr",
    "problem": {"nodes": 8, "steps": 10},
    "sampling": {"points": [2, 2, 3], "extrap": 1, "shard_size": 2},
}
ROOT = Path(__file__).parent.parent
RELEASED = ROOT / "tests/released"
HPC_LDM = [sys.executable, "-m", "hpc_ldm"]


def changed(config, **sections):
    return {**config, **{name: {**config.get(name, {}), **values} for name, values in sections.items()}}


def config_file(folder, config):
    path = folder / "settings.toml"
    path.write_text(tomli_w.dumps(config))
    return path


def train_arguments(config, data, run):
    return ["train", config_file(run.parent, config), "--data", data, "--out", run, "--device", "cpu"]


def trainer_of(data, config, backend, device, context=None):
    config = load_config(config)
    store = DatasetStore(data)
    training_set = TrainingSet(store, config.train.stride)
    builder = ModelBuilder(config, store.manifest, training_set)
    return Trainer(
        builder.model(backend).to(device), training_set, builder.train, context or DistributedContext(device)
    )


def batch_of(windows):
    return StagedBatch(windows, torch.device("cpu")).uploaded()


def launch(*command, timeout=240, **environment):
    """The time limit turns a hanging rank into a failure."""
    return subprocess.run(
        list(map(str, command)), capture_output=True, text=True, timeout=timeout, env={**os.environ, **environment}
    )


def borrowing_python(folder):
    """Makes an environment that has our libraries and kernels but not the editable install, and returns its Python."""
    venv.create(folder, symlinks=True)
    (libraries,) = folder.glob("lib/python*/site-packages")
    (libraries / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    return folder / "bin/python"


@contextmanager
def running(*command, **environment):
    """Kills the process at the end, if it still runs. Its log is `process.log()`."""
    with tempfile.NamedTemporaryFile() as log:
        process = subprocess.Popen(list(map(str, command)), stdout=log, stderr=log, env={**os.environ, **environment})
        process.log = Path(log.name).read_text
        try:
            yield process
        finally:
            process.kill()
            process.wait()


def wait_until(ready, process=None, pause=0.005, timeout=240):
    deadline = time.monotonic() + timeout
    while not (result := ready()):
        assert process is None or process.poll() is None, f"it ended too soon:\n{process.log()}"
        assert time.monotonic() < deadline
        time.sleep(pause)
    return result


def assert_same_weights(first, second):
    """Compares two runs' last checkpoints and model files, bit for bit."""
    for weights in (lambda run: newest_checkpoint(run).tensors["weights"], lambda run: read_model(run).weights):
        torch.testing.assert_close(dict(weights(first)), dict(weights(second)), rtol=0, atol=0)


def stopped_copy(run, copy):
    """Copies a finished run as it stood at its last checkpoint but one."""
    shutil.copytree(run, copy)
    (copy / "model.safetensors").unlink()
    checkpoint_paths(copy)[0].unlink()
    return copy


def stamps(folder, pattern="*"):
    return {str(path.relative_to(folder)): path.stat().st_mtime_ns for path in folder.rglob(pattern)}


def written(folder, trajectories):
    hpc_ldm.write_dataset(folder, trajectories)
    return folder


def trained(folder, runs, config):
    """Trains into the folder, whose data/ gets the runs."""
    return hpc_ldm.train(written(folder / "data", runs), folder, config, device="cpu")


def snapshots(folder):
    return {name: np.stack([one.u for one in split]) for name, split in hpc_ldm.open_dataset(folder).items()}


def decaying_waves(count, space=(32,), fields=1, parameters=1, times=21):
    """Trajectories that are quick to make and to learn."""
    random = np.random.default_rng(0)
    shape = np.prod(np.meshgrid(*(1.5 + np.sin(np.linspace(0, 5, side)) for side in space), indexing="ij"), axis=0)
    for _ in range(count):
        t = np.linspace(0, 1, times)
        mu = random.uniform(0.5, 1.5, parameters)
        decay = np.exp(-t * (mu.sum() if parameters else 1))
        yield hpc_ldm.Trajectory(
            t=t, mu=mu, u=np.multiply.outer(np.multiply.outer(decay, shape), 10.0 ** np.arange(fields))
        )


def heat(diffusivity, t=None):
    """An exact solution of the heat equation, with a part that fades fast."""
    t = np.linspace(0, 1, 21) if t is None else t
    x = np.linspace(0, np.pi, 32)
    decay = np.exp(-diffusivity * t)[:, None]
    u = 0.3 + decay * np.sin(x) + 0.5 * decay**9 * np.sin(3 * x)
    return hpc_ldm.Trajectory(t=t, mu=np.array([diffusivity]), u=u[..., None])


def tiny(steps=2, **train):
    """Settings for a run that only has to happen."""
    model = {"widths": [8], "channels": 8, "embedding": 8}
    return {"model": model, "train": {"steps": steps, "validations": 2, "batch_size": 4, "window": 4} | train}


def modal(steps=1, substeps=4, regression=None, **model):
    """Settings of a modal model that leave nothing to search for."""
    model = {"kind": "modal", "modes": 3, "degree": 1, "neurons": 0, "time_input": "none"} | model
    model["regression"] = {"ridge": 1e-14, "nonlinear_ridge": 1e-14} | (regression or {})
    return {"model": model, "train": {"steps": steps, "substeps": substeps, "validations": 2, "batch_size": 4}}


def as_polyhedra(cells):
    faces = [[0, 3, 2, 1], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]
    listed = np.pad(cells.table()[:, faces], [(0, 0), (0, 0), (0, 1)], constant_values=topology.END_OF_FACE)
    return Topology.of_table(listed.reshape(len(cells), -1), topology.POLYHEDRON)


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def orders(errors):
    """Estimates the orders of convergence from errors between which the step halves."""
    return np.log2(np.array(errors[:-1]) / np.array(errors[1:]))
