"""Which of ADR's parameters decide the peak value at a sensor? Sobol's indices, from 2560 queries.

python examples/sobol_indices.py
"""

import numpy as np
from scipy import stats

import hpc_ldm

SENSOR = [[24 / 31, 20 / 31]]
TIMES = np.linspace(0, np.pi / 2, 26)

model = hpc_ldm.load("adr")


def peak(mu):
    """SciPy gives (parameter, sample), and the model takes all the samples as one batch."""
    return model.predict(model.info.initial_state, TIMES, mu.T, at=SENSOR).max(axis=(1, 2, 3)).astype(float)


ranges = model.info.parameters
uniform = [stats.uniform(low, high - low) for low, high in ranges.values()]
indices = stats.sobol_indices(func=peak, n=512, dists=uniform, rng=0)
for name, first, total in zip(ranges, indices.first_order, indices.total_order, strict=True):
    print(f"{name:12} first order {first:.3f} total {total:.3f}")
