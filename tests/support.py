"""Small problems, and ways to start real processes."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import tomli_w
import torch

import hpc_ldm
from hpc_ldm.config.loading import load_config
from hpc_ldm.data.reader import Store
from hpc_ldm.data.windows import TrainingPart
from hpc_ldm.model.network import Network
from hpc_ldm.training.defaults import describe
from hpc_ldm.training.replicas import Replicas
from hpc_ldm.training.stepper import Stepper

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
SMALL_BURGERS = {
    "base": "burgers",
    "problem": {"nodes": 64, "steps": 100, "final_time": 5.0},
    "sampling": {"low": [0.1], "outer_low": [0.1], "points": [10], "interp": 3, "extrap": 2, "shard_size": 2},
    "model": {"widths": [16, 16], "channels": 16, "embedding": 16},
    "train": {"steps": 300, "validations": 3, "window": 10, "batch_size": 8},
}
HPC_LDM = [sys.executable, "-m", "hpc_ldm"]


def changed(config, **sections):
    return {**config, **{name: {**config.get(name, {}), **values} for name, values in sections.items()}}


def config_file(folder, config):
    path = folder / "settings.toml"
    path.write_text(tomli_w.dumps(config))
    return path


def stepper_of(data, config, backend, device):
    config, store = load_config(config), Store(data)
    part = TrainingPart(store, config.train.stride)
    network = Network(describe(config, store.manifest, part), backend).to(device)
    return Stepper(network, part, config.train, Replicas(device))


def mpiexec(ranks):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    return [shutil.which("mpiexec", path=path), "-n", ranks]


def torchrun(ranks):
    return [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--standalone",
        "--local-addr=127.0.0.1",
        f"--nproc-per-node={ranks}",
    ]


def launch(*command, timeout=240, **environment):
    """The time limit turns a hanging rank into a failure."""
    return subprocess.run(
        list(map(str, command)), capture_output=True, text=True, timeout=timeout, env={**os.environ, **environment}
    )


def kill_when(ready, *command, **environment):
    process = subprocess.Popen(list(map(str, command)), stderr=subprocess.DEVNULL, env={**os.environ, **environment})
    deadline = time.monotonic() + 120
    try:
        while not ready():
            assert process.poll() is None, "it ended before it could be killed"
            assert time.monotonic() < deadline
            time.sleep(0.005)
    finally:
        process.kill()
        process.wait()


def snapshots(folder):
    return {name: np.stack([one.u for one in split]) for name, split in hpc_ldm.open_dataset(folder).items()}


def decaying_waves(count, space=(32,), fields=1, parameters=1, times=21):
    """Trajectories that are quick to make and to learn."""
    random = np.random.default_rng(0)
    shape = np.prod(np.meshgrid(*(1.5 + np.sin(np.linspace(0, 5, side)) for side in space), indexing="ij"), axis=0)
    for _ in range(count):
        t, mu = np.linspace(0, 1, times), random.uniform(0.5, 1.5, parameters)
        decay = np.exp(-t * (mu.sum() if parameters else 1))
        yield hpc_ldm.Trajectory(
            t=t, mu=mu, u=np.multiply.outer(np.multiply.outer(decay, shape), 10.0 ** np.arange(fields))
        )


def orders(errors):
    """Of a sequence in which the step halves each time."""
    return np.log2(np.array(errors[:-1]) / np.array(errors[1:]))
