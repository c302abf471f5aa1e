"""Ten times the queries in one call, on all cores: the time, and the memory beside the result's size."""

import statistics
import time
from collections.abc import Callable, Iterator

import numpy as np

from benchmarks.memory import own_peak, reset_peak
from benchmarks.page import table
from benchmarks.timing import Bench
from hpc_ldm.model.storage.model_file import read_model
from hpc_ldm.model.surrogate import Surrogate, restore

_STEP = 0.03  # This is the step of the Burgers data.
_CALLS_ON_EACH_SIDE = 5


def run(bench: Bench) -> Iterator[str]:
    model = Surrogate(restore(read_model("burgers"), "cpu", "cpu"), _warns=False)
    few, many = bench.size((1000, 10_000), (2, 20))
    rows = []
    for method, times in bench.size((("latent", 1000), ("predict", 51)), (("predict", 3),)):
        query = getattr(model, method)
        _measure(query, times, 2)
        # The small calls lie around the large one, so that a drift of the machine falls on both.
        before = [_measure(query, times, few)[0] for _ in range(_CALLS_ON_EACH_SIDE)]
        large, result, peak = _measure(query, times, many)
        small = statistics.mean(before + [_measure(query, times, few)[0] for _ in range(_CALLS_ON_EACH_SIDE)])
        sizes = (f"{size / 1e9:.2f}" for size in (result, peak))
        rows.append(
            [f"`{method}`, {times} times", f"{small:.3g}", f"{large:.3g}", f"{large / small:.1f}x", "11x", *sizes]
        )
    yield table(["", f"s for {few:,}", f"s for {many:,}", "ratio", "target", "result, GB", "peak, GB"], rows)


def _measure(query: Callable[..., np.ndarray], times: int, batch: int) -> tuple[float, int, int]:
    """Returns the seconds of one call, the bytes of its result, and those by which the process grew at most."""
    u0 = np.exp(-(np.linspace(-10, 10, 1024) ** 2))[:, None]
    resident = reset_peak()
    started = time.perf_counter()
    size = query(u0, _STEP * np.arange(times), np.linspace(0.1, 0.5, batch)[:, None]).nbytes
    return time.perf_counter() - started, size, own_peak() - resident
