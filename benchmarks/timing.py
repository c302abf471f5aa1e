"""Timing on a machine whose speed drifts."""

import os
import statistics
import time
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

import torch
from threadpoolctl import threadpool_limits

Key = TypeVar("Key", bound=Hashable)
Size = TypeVar("Size")

_SECONDS_A_TURN = 0.05


@dataclass(frozen=True)
class Timing:
    """The median and the best of a contender's turns, in seconds."""

    median: float
    best: float


@dataclass(frozen=True)
class Bench:
    """One run of the benchmarks, at full size or in miniature."""

    miniature: bool

    def size(self, full: Size, small: Size) -> Size:
        return small if self.miniature else full

    def race(self, contenders: Mapping[Key, Callable[[], object]], rounds: int = 15) -> dict[Key, Timing]:
        """Contenders take turns, so that a slow spell of the machine falls on all of them. A turn's time is the
        mean of its calls, and the first round only warms up. A miniature has no such round."""
        turns: dict[Key, list[float]] = {name: [] for name in contenders}
        for _ in range(self.size(1 + rounds, 1)):
            for name, call in contenders.items():
                calls = 0
                started = time.perf_counter()
                while not calls or time.perf_counter() - started < self.size(_SECONDS_A_TURN, 0):
                    call()
                    calls += 1
                turns[name].append((time.perf_counter() - started) / calls)
        counted = {name: times[-rounds:] for name, times in turns.items()}
        return {name: Timing(statistics.median(times), min(times)) for name, times in counted.items()}


@contextmanager
def threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        with threadpool_limits(count, user_api="blas"):
            yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def one_core() -> Iterator[None]:
    """XLA has no thread setting, but sizes and pins its pool by the affinity that it starts under."""
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(before)})
    try:
        with threads(1):
            yield
    finally:
        os.sched_setaffinity(0, before)


def require_agreement(name: str, found: Sequence[object], expected: Sequence[object], tolerance: float = 1e-4) -> None:
    for index, (a, b) in enumerate(zip(found, expected, strict=True)):
        a = torch.as_tensor(a).cpu()
        b = torch.as_tensor(b).cpu()
        difference = ((a.reshape(b.shape) - b).norm() / b.norm()).item()
        if not difference < tolerance:
            raise SystemExit(f"{name} differs by {difference:.1e} in result {index}, so its time would mean nothing.")


def ms(seconds: float) -> str:
    return f"{seconds * 1e3:,.0f}" if seconds >= 0.1 else f"{seconds * 1e3:.3g}"


def times(ratio: float) -> str:
    return f"{ratio:.0f}x" if ratio >= 20 else f"{ratio:.{1 if ratio >= 3 else 2}f}x"
