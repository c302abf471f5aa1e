"""Which trajectories an evaluation looks at."""

from collections.abc import Mapping, Sequence

import numpy as np

from hpc_ldm.data.manifest import Manifest

Selection = Mapping[str, Sequence[int]]  # Each split maps to its chosen trajectories' numbers.

_TRAINING_GRID = ("train", "val")


def seeded_sample(numbers: Sequence[int], size: int | None) -> list[int]:
    if size is None or len(numbers) <= size:
        return list(numbers)
    return sorted(np.random.default_rng(0).choice(numbers, size, replace=False).tolist())


def select(manifest: Manifest, size: int | None) -> Selection:
    """Chooses up to `size` of each split. `train` and `val` count as one, since they share a row of the tables."""
    splits = manifest.splits
    grid = set(seeded_sample([number for name in _TRAINING_GRID for number in splits.get(name, ())], size))
    chosen = {
        name: [number for number in numbers if number in grid]
        if name in _TRAINING_GRID
        else seeded_sample(numbers, size)
        for name, numbers in splits.items()
    }
    return {name: numbers for name, numbers in chosen.items() if numbers}


def studied_splits(selection: Selection) -> list[str]:
    """Names the test splits, or else the nearest thing to one."""
    tests = [name for name in selection if name not in _TRAINING_GRID]
    return tests or [name for name in reversed(_TRAINING_GRID) if name in selection][:1]
