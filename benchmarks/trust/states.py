"""Which initial states give the warning."""

import warnings
from collections.abc import Iterator

import numpy as np

from benchmarks.trust.subjects import Subject
from hpc_ldm import Surrogate
from hpc_ldm.data.subsets import evenly_spaced

MOST_FALSE_ALARMS = 1 / 50
_ORDINARY = 200


def warns(model: Surrogate, u0: np.ndarray, mu: np.ndarray) -> bool:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.predict(u0, model.info.times[:1], mu, inputs=np.zeros((1, len(model.info.inputs))))
    return any("initial state is unlike" in str(one.message) for one in caught)


def ordinary_states(subject: Subject) -> Iterator[np.ndarray]:
    """Yields the test runs' initial states, and later snapshots of the trained times, from which a user may go on."""
    for one in subject.tests:
        yield one.start
        count = np.count_nonzero(one.run.t <= subject.model.info.times[1])
        yield from one.run.u[evenly_spaced(count, 1 + _ORDINARY // len(subject.tests))[1:]]


def unlike_states(subject: Subject) -> dict[str, np.ndarray]:
    """All but the last stay within the trained values, so that only their shape gives them away."""
    info = subject.model.info
    x = info.coords.reshape(*info.space, -1)[..., :1]
    x = (x - x.min()) / np.ptp(x)
    low, high = np.transpose(list(info.fields.values()))
    shapes = {
        "long wave": np.sin(2 * np.pi * x),
        "short wave": np.sin(2 * np.pi * min(24, len(np.unique(x)) // 4) * x),
        "steps": np.sign(np.sin(5 * np.pi * x + 1)),
        "noise": np.random.default_rng(0).uniform(-1, 1, x.shape),
    }
    if not info.parameters:  # Such a case starts from random sums of long waves.
        del shapes["long wave"]
    states = {name: (low + high) / 2 + 0.4 * (high - low) * shape for name, shape in shapes.items()}
    largest = max(ordinary_states(subject), key=lambda u: np.abs(u).max())
    return states | {"three times as large": 3 * largest}


def missed_and_false(subject: Subject) -> tuple[list[str], float]:
    """Returns the unlike states that give no warning, and the share of ordinary ones that give it."""
    model = subject.model
    mu = subject.tests[0].run.mu
    missed = [name for name, u0 in unlike_states(subject).items() if not warns(model, u0, mu)]
    return missed, float(np.mean([warns(model, u0, mu) for u0 in ordinary_states(subject)]))
