"""How many GPUs `jobs/check.slurm` advises, for times whose answer can be worked out by hand."""

import pytest

from hpc_ldm.checking.advice import StepTimes, advice

SIZES = (1, 4, 16, 64, 256, 1024)
PROPORTIONAL = {size: 1e-3 * size for size in SIZES}
BOUND_BY_THE_HOST = {size: max(5e-3, size * 5e-3 / 256) for size in SIZES}


@pytest.mark.parametrize(
    ("alone", "ranks", "overhead", "expected"),
    [
        (PROPORTIONAL, 8, 0.0, [1, 4, 8, 8, 8, 8]),
        (PROPORTIONAL, 6, 0.0, [1, 4, 6, 6, 6, 6]),
        (PROPORTIONAL, 8, 3e-3, [1, 1, 2, 8, 8, 8]),
        (BOUND_BY_THE_HOST, 8, 1e-3, [1, 1, 1, 1, 1, 4]),
        (BOUND_BY_THE_HOST, 1, None, [1, 1, 1, 1, 1, 4]),
    ],
)
def test_gpus_are_worth_asking_for_while_each_adds_most_of_its_speed(alone, ranks, overhead, expected):
    times = StepTimes(16, alone, ranks, None if overhead is None else alone[16] + overhead)
    rows, sentences = advice(times, "GPU")
    assert [int(row[3]) for row in rows[1:]] == expected
    assert f"is worth {expected[2]} GPU(s)" in sentences and ("upper bounds" in sentences) == (ranks == 1)
