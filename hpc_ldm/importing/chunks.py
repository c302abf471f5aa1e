"""Compressed chunks that hold several trajectories, and would be unpacked once for each."""

import logging
import math
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import product
from typing import Any

import numpy as np

from hpc_ldm.importing.arrays import Array

log = logging.getLogger(__name__)

_VALUES_A_READ = 2**18


@contextmanager
def opened_for(array: Array, axes: Sequence[int], count: int) -> Iterator[Any]:
    """Opens an array to read `count` trajectories, which lie along these axes. It may be unpacked into TMPDIR first."""
    with array.opened() as values:
        if not array.packed_chunks or min(count, _sharing(array, axes, count)) <= 2:
            yield values
        elif 8 * math.prod(array.shape) > shutil.disk_usage(tempfile.gettempdir()).free / 2:
            log.warning(
                "%s is unpacked again for each trajectory. It is faster with TMPDIR on a larger disk.", array.ref
            )
            yield values
        else:
            with tempfile.TemporaryFile() as file:
                unpacked = None
                for index in _blocks(array.shape, array.packed_chunks):
                    block = np.asarray(values[index])
                    unpacked = np.memmap(file, block.dtype, "w+", shape=array.shape) if unpacked is None else unpacked
                    unpacked[index] = block
                yield unpacked


def _sharing(array: Array, axes: Sequence[int], count: int) -> float:
    """Estimates how many trajectories have values in one chunk."""
    assert array.packed_chunks is not None
    return count * math.prod(min(1, array.packed_chunks[axis] / array.shape[axis]) for axis in axes) if axes else 1


def _blocks(shape: tuple[int, ...], chunk: tuple[int, ...]) -> Iterator[tuple[slice, ...]]:
    """Covers the array with blocks of whole chunks."""
    block = list(chunk)
    for axis in reversed(range(len(shape))):
        block[axis] = min(shape[axis], block[axis] * max(1, _VALUES_A_READ // math.prod(block)))
    starts = product(*(range(0, size, step) for size, step in zip(shape, block, strict=True)))
    return (tuple(slice(at, at + step) for at, step in zip(start, block, strict=True)) for start in starts)
