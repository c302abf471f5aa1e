"""Ten times the data under the same budget: the first dataset fits in it, and the second is streamed."""

import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import hpc_ldm
from benchmarks.cases import case_of
from benchmarks.jobs import flags, medians, output_of
from benchmarks.memory import MEASURED_COMMAND, peaks_in
from benchmarks.page import table
from benchmarks.timing import Bench, ms
from hpc_ldm.model.storage.model_file import read_model


def run(bench: Bench) -> Iterator[str]:
    one = case_of(bench, "adr").trajectory
    count, steps = bench.size((25, 160), (5, 1))
    size = one.u.nbytes * count / 2**30
    settings = [f"train.memory={1.25 * size}", f"train.steps={2 * steps}", "train.validations=2", "train.stride=1"]
    settings += bench.size([], ["train.batch_size=2"])
    peaks = {}

    def seconds_a_step(data: Path, factor: int) -> float:
        with tempfile.TemporaryDirectory() as out:
            command = ["train", "adr", "--data", data, "--out", out, "--device=cpu", *flags(settings)]
            output = output_of(sys.executable, "-c", MEASURED_COMMAND, *command)
            middle, end = read_model(out).record.history
        if ("streamed" in output) != (factor > 1):
            raise SystemExit(f"Only the larger dataset should be streamed:\n{output}")
        peaks[factor] = max(peaks.get(factor, 0), peaks_in(output)[0] / 2**20)
        return (end.seconds - middle.seconds) / steps

    with tempfile.TemporaryDirectory() as folder:
        data = {factor: Path(folder, str(factor)) for factor in (1, 10)}
        for factor, path in data.items():
            hpc_ldm.write_dataset(path, {"train": [one] * count * factor, "val": [one]})
        seconds = medians(bench, {factor: partial(seconds_a_step, path, factor) for factor, path in data.items()})
    yield table(
        [
            f"a budget of {1.25 * size:.2g} GiB",
            f"{size:.2g} GiB, held",
            f"{10 * size:.2g} GiB, streamed",
            "growth",
            "target",
        ],
        [
            [
                "peak memory, MiB",
                *(f"{peak:.0f}" for peak in peaks.values()),
                f"{peaks[10] / peaks[1] - 1:+.0%}",
                "20%",
            ],
            ["ms a step", *map(ms, seconds.values()), f"{seconds[10] / seconds[1] - 1:+.0%}", "30%"],
        ],
    )
