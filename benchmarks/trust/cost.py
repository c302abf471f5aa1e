"""An estimate's time beside a query's."""

from functools import partial

import numpy as np

from benchmarks.timing import Bench, threads
from benchmarks.trust.subjects import Subject

MOST_QUERIES = 3.0


def queries_an_estimate(subject: Subject, bench: Bench) -> list[float]:
    """Times a test run's trained snapshots, and then its last one alone, on one thread."""
    model = subject.model
    run, start = subject.tests[0]
    t = run.t[run.t <= model.info.times[1]]
    ratios = []
    for times in (t, t[np.r_[0, -1]]):
        calls = {call: partial(call, start, times, run.mu) for call in (model.predict, model.estimate_error)}
        with threads(1):
            query, estimate = bench.race(calls, rounds=7).values()
        ratios.append(estimate.median / query.median)
    return ratios
