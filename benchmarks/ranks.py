"""Two ranks beside one, in `generate` and in `train`."""

import re
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.cases import CORNERS, NAMES, TINY
from benchmarks.jobs import flags, medians, mpiexec, output_of, torchrun
from benchmarks.page import table
from benchmarks.timing import Bench, times
from hpc_ldm.config.loading import load_config
from hpc_ldm.fom.generate import generate_dataset
from hpc_ldm.model.storage.model_file import read_model
from hpc_ldm.training.optimizer import REFRESH_STEPS


def trajectories_a_second(bench: Bench, ranks: int) -> float:
    settings = [
        *CORNERS["adr"],
        *bench.size(["sampling.points=[4,2,2]"], ["problem.steps=60"]),
        "sampling.shard_size=2",
    ]
    with tempfile.TemporaryDirectory() as folder:
        command = ["generate", "adr", "--out", folder, *flags(settings)]
        log = output_of(*mpiexec(ranks), sys.executable, "-m", "hpc_ldm", *command)
    return int(re.search(r"Solving (\d+) traj", log)[1]) / float(re.search(r"Solved in (\S+) s", log)[1])


def windows_a_second(bench: Bench, preset: str, data: Path, ranks: int) -> float:
    """Measures the second half of a short run, its checkpoint and validation included."""
    batch, steps = bench.size((load_config(preset).train.batch_size, 4 * REFRESH_STEPS), (2, 1))
    settings = [f"train.batch_size={ranks * batch}", f"train.steps={2 * steps}", "train.validations=2"]
    with tempfile.TemporaryDirectory() as run:
        command = ["train", preset, "--data", data, "--out", run, "--device=cpu", *flags(settings)]
        output_of(*torchrun(ranks), "-m", "hpc_ldm", *command)
        middle, end = read_model(run).record.history
    return ranks * batch * steps / (end.seconds - middle.seconds)


def run(bench: Bench) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        jobs = {("`generate`, ADR: trajectories", "1.8x"): partial(trajectories_a_second, bench)}
        for preset in bench.size(NAMES, ["adr"]):
            generate_dataset(
                load_config(preset, [*CORNERS[preset], *bench.size([], TINY)]), Path(folder, preset), "scipy"
            )
            jobs[f"`train`, {NAMES[preset]}: windows", "1.7x"] = partial(
                windows_a_second, bench, preset, Path(folder, preset)
            )
        rows = []
        for (name, target), job in jobs.items():
            one, two = medians(bench, {ranks: partial(job, ranks) for ranks in (1, 2)}).values()
            rows.append([name, f"{one:.4g}", f"{two:.4g}", times(two / one), target])
    yield table(["a second", "one rank", "two ranks", "ratio", "target"], rows)
