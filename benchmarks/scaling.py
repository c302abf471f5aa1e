"""The Runge-Kutta kernel against itself: threads, batch, steps and memory."""

import ctypes
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import torch

from benchmarks.memory import own_peak, reset_peak
from benchmarks.page import table
from benchmarks.rollout import GRIDS, caller, problem
from benchmarks.timing import Bench, threads, times
from hpc_ldm.kernels import dispatch, reference

fused = partial(dispatch.rollout, backend="cpu")


def on_threads(count: int, call: Callable[[], object]) -> None:
    torch.set_num_threads(count)  # `threads` also searches the loaded libraries, which takes milliseconds
    call()


def peak_growth(call: Callable[[], object]) -> int:
    """Measures by how many bytes a call raises the peak of resident memory."""
    call()
    ctypes.CDLL(None).malloc_trim(0)  # or freed memory is reused and not counted
    before = reset_peak()
    result = call()
    peak = own_peak()
    del result
    return peak - before


def memory_over_output(grid: tuple[int, ...], batch: int, steps: int) -> list[float]:
    inputs = problem(grid, batch, steps)
    output = 4 * 16 * batch * (steps + 1)
    with threads(1):
        return [peak_growth(caller(end, inputs, False)) / output for end in (fused, reference.rollout)]


def run(bench: Bench) -> Iterator[str]:
    batch, window, steps = bench.size((32, 39, 1000), (2, 2, 3))
    comparisons = {
        "rollout: 10 times the steps, over 10 times the time": ((1, steps, False), (1, 10 * steps, False)),
        "rollout: 10 times the batch": ((1, steps, False), (10, steps, False)),
        "forward + backward: 10 times the steps": ((batch, window, True), (batch, 10 * window, True)),
        "forward + backward: 10 times the batch": ((batch, window, True), (10 * batch, window, True)),
    }
    # In a new process, whose heap the other sections have not shaped.
    with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
        memory = {grid: fresh.submit(memory_over_output, grid, batch, 4 * steps) for grid in GRIDS.values()}
    columns = []
    for grid in GRIDS.values():

        def call(samples: int, length: int, backward: bool, grid: tuple[int, ...] = grid) -> Callable[[], object]:
            return caller(fused, problem(grid, samples, length), backward)

        both = call(batch, window, True)
        with threads(2):
            timings = bench.race({count: partial(on_threads, count, both) for count in (1, 2)}, rounds=41)
        column = [times(timings[1].median / timings[2].median)]
        with threads(1):
            for sizes in comparisons.values():
                small, large = bench.race({size: call(*size) for size in sizes}, rounds=9).values()
                column.append(f"{large.median / small.median / 10:.2f}")
        columns.append([*column, *(f"{ratio:.2f}" for ratio in memory[grid].result())])
    labels = [
        "forward + backward: two threads over one",
        *comparisons,
        "rollout: peak memory over the size of its output",
        "the same for the eager loop",
    ]
    yield table(["", *GRIDS, "target"], zip(labels, *columns, ["1.7x", *["1"] * 5, ""], strict=True))
