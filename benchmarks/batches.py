"""Ten times the queries in one call, on all cores: the time, and the memory beside the result's size."""

import sys
from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.jobs import output_of
from benchmarks.page import table
from benchmarks.timing import Bench
from hpc_ldm.model.storage.model_file import read_model
from hpc_ldm.model.surrogate import Surrogate, restore

_STEP = 0.03  # This is the step of the Burgers data.
_MEMORY = """
import re, sys
from benchmarks.batches import query
def status(name): return int(re.search(name + r":\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024
call = query(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
before = status("VmRSS")
print(call().nbytes, status("VmHWM") - before)
"""


def query(method: str, times: int, batch: int) -> partial[np.ndarray]:
    u0 = np.exp(-(np.linspace(-10, 10, 1024) ** 2))[:, None]
    mu = np.linspace(0.1, 0.5, batch)[:, None]
    model = Surrogate(restore(read_model("burgers"), "cpu", "cpu"), _warns=False)
    return partial(getattr(model, method), u0, _STEP * np.arange(times), mu)


def run(bench: Bench) -> Iterator[str]:
    few, many = bench.size((1000, 10_000), (2, 20))
    rows = []
    for method, times in bench.size((("latent", 1000), ("predict", 51)), (("predict", 3),)):
        small = query(method, times, few)
        # Both turns do the same work, so that a slow spell of the machine is as likely to fall on either.
        calls = {
            few: lambda small=small: [small().size for _ in range(many // few)],
            many: query(method, times, many),
        }
        seconds = {batch: timing.median * batch / many for batch, timing in bench.race(calls, rounds=3).items()}
        result, peak = map(int, output_of(sys.executable, "-c", _MEMORY, method, times, many).split()[:2])
        ratio = f"{seconds[many] / seconds[few]:.1f}x"
        sizes = (f"{size / 1e9:.2f}" for size in (result, peak))
        rows.append(
            [f"`{method}`, {times} times", *(f"{value:.3g}" for value in seconds.values()), ratio, "11x", *sizes]
        )
    yield table(["", f"s for {few:,}", f"s for {many:,}", "ratio", "target", "result, GB", "peak, GB"], rows)
