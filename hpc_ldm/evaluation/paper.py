"""The errors that Farenga, Fresca, Brivio and Manzoni report, in the layout of metrics.json."""

from typing import Any

from hpc_ldm.config.loading import load_config
from hpc_ldm.fom.plan import DatasetRequest

_INTERVALS = ("train", "validation", "extrapolation")
_LENGTHS = ("20", "40", "80")
_RANGES = ("low", "high", "outer_low", "outer_high")

# Each interval, then all three together.
_LONG_TERM = {
    "burgers": {
        "train": (3.32e-3, 7.66e-3, 2.95e-2, 1.68e-2),
        "interp": (3.17e-3, 7.16e-3, 2.89e-2, 1.65e-2),
        "extrap": (2.67e-2, 4.01e-2, 6.14e-2, 4.55e-2),
    },
    "adr": {
        "train": (6.21e-3, 1.31e-2, 4.75e-2, 2.73e-2),
        "interp": (5.94e-3, 1.27e-2, 4.67e-2, 2.67e-2),
        "extrap": (7.73e-2, 8.74e-2, 1.16e-1, 9.81e-2),
    },
}
# Each length, for each interval.
_SHORT_TERM = {
    "burgers": {
        "train": ((1.23e-3, 1.14e-3, 1.08e-3), (5.28e-3, 5.21e-3, 5.28e-3), (1.67e-2, 1.65e-2, 1.75e-2)),
        "interp": ((1.24e-3, 1.10e-3, 1.06e-3), (5.11e-3, 4.94e-3, 5.08e-3), (1.60e-2, 1.60e-2, 1.72e-2)),
        "extrap": ((5.32e-3, 6.77e-3, 9.41e-3), (1.26e-2, 1.33e-2, 1.53e-2), (1.84e-2, 2.02e-2, 2.40e-2)),
    },
    "adr": {
        "train": ((5.75e-3, 5.56e-3, 5.34e-3), (9.23e-3, 1.16e-2, 1.41e-2), (1.44e-2, 2.35e-2, 3.19e-2)),
        "interp": ((5.35e-3, 5.38e-3, 5.40e-3), (8.82e-3, 1.14e-2, 1.38e-2), (1.50e-2, 2.38e-2, 3.25e-2)),
        # The paper prints 6.99e-3 here, which its neighbours show to be a misprint.
        "extrap": ((6.20e-2, 5.98e-2, 6.28e-2), (5.99e-2, 6.36e-2, 7.03e-2), (6.55e-2, 6.99e-2, 8.01e-2)),
    },
}


def paper_errors(request: DatasetRequest | None) -> dict[str, Any] | None:
    """Returns the paper's tables, if `generate` made the dataset with its mesh, times and parameter ranges."""
    if request is None or request.problem.name not in _LONG_TERM:
        return None
    problem = request.problem
    preset = load_config(request.problem.name)
    same_ranges = all(getattr(request.sampling, name) == getattr(preset.sampling, name) for name in _RANGES)
    if problem != preset.problem or not same_ranges:
        return None
    return {
        "long_term": {
            split: dict(zip((*_INTERVALS, "all"), row, strict=True)) for split, row in _LONG_TERM[problem.name].items()
        },
        "short_term": {
            split: {name: dict(zip(_LENGTHS, cells, strict=True)) for name, cells in zip(_INTERVALS, row, strict=True)}
            for split, row in _SHORT_TERM[problem.name].items()
        },
    }
