"""Writes a dataset, a run and a sweep of today's formats, each half done, into a new folder of tests/released.

It kills the real commands. One of them starts Ray, so run it in a network namespace that has only loopback.
"""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import hpc_ldm

# These state every value that a preset would give them, and leave some settings to their defaults.
GENERATE = """\
[problem]
name = "burgers"
nodes = 8
steps = 200
final_time = 2.0
train_fraction = 0.5
validation_fraction = 0.25

[sampling]
low = [0.5]
high = [1.0]
points = [4]
outer_low = [0.5]
outer_high = [1.5]
interp = 1
extrap = 1
shard_size = 1
"""
TRAIN = """\
[model]
widths = [4]
channels = 4
embedding = 4

[train]
steps = 1800
batch_size = 4
window = 4
validations = 900
patience = 1
"""
TUNE = """\
[model]
widths = [4]
channels = 4
embedding = 0
time_input = "none"

[train]
steps = 400
batch_size = 4
window = 4
validations = 8
optimizer = "adam"

[search]
trials = 4
grace = 1.0
cpus = 2

[[points]]
train.learning_rate = 1e30

[[points]]
train.seed = 1

[space]
train.learning_rate = { low = 1e-3, high = 1e-2, log = true }
"""
DATA = Path(__file__).parent.parent / "tests/released/v1/line/data"
HPC_LDM = [sys.executable, "-m", "hpc_ldm"]


def kill_when(command: list[object], out: Path, is_half_done: Callable[[], bool]) -> None:
    """Removes what names this machine or is only a log, and leaves all that resuming reads."""
    with subprocess.Popen([*HPC_LDM, *command, "--out", out]) as process:
        while not is_half_done():
            assert process.poll() is None, "it ended before it could be killed"
            time.sleep(0.001)
        process.kill()
    time.sleep(5)  # Ray's processes follow their driver.
    for folder in [*out.glob(".ray.*.partial"), *out.rglob("tensorboard")]:
        shutil.rmtree(folder)
    for path in [*out.rglob("claim-*.json"), *out.rglob(".*.partial")]:
        path.unlink()


def write_dataset(folder: Path, scratch: Path) -> None:
    """`expected.npz` has the parameters and final states of an undisturbed dataset."""
    (folder / "generate.toml").write_text(GENERATE)
    command = ["generate", folder / "generate.toml", "--solver", "scipy"]
    kill_when(command, folder / "data", (folder / "data/shard-00002.h5.receipt").exists)
    subprocess.run([*HPC_LDM, *command, "--out", scratch], check=True)
    expected = {}
    for name, split in hpc_ldm.open_dataset(scratch).items():
        expected[f"{name}_mu"] = [one.mu for one in split]
        expected[f"{name}_u"] = [one.u[-1] for one in split]
    np.savez(folder / "expected.npz", **expected)


def write_run(folder: Path) -> None:
    """It has ended the first of its pilots, and has no checkpoint yet."""
    (folder / "train.toml").write_text(TRAIN)
    command = ["train", folder / "train.toml", "--data", DATA, "--device", "cpu"]
    kill_when(command, folder / "run", (folder / "run/checkpoints/pilots.json").exists)


def write_sweep(folder: Path, scratch: Path) -> None:
    """`expected.json` has the trials of a copy that the same release went on to finish."""
    (folder / "tune.toml").write_text(TUNE)
    command = ["tune", folder / "tune.toml", "--data", DATA]
    kill_when(command, folder / "sweep", (folder / "sweep/trials/0002/checkpoints/step-000000100.safetensors").exists)
    shutil.copytree(folder / "sweep", scratch)
    subprocess.run([*HPC_LDM, *command, "--out", scratch], check=True)
    trials = [json.loads(path.read_text()) for path in sorted(scratch.glob("trials/*.json"))]
    (folder / "expected.json").write_text(json.dumps(trials, indent=1) + "\n")


def main(folder: Path) -> None:
    folder.mkdir()
    with tempfile.TemporaryDirectory() as scratch:
        write_dataset(folder, Path(scratch, "data"))
        write_run(folder)
        write_sweep(folder, Path(scratch, "sweep"))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
