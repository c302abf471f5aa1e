"""Stretched, shifted and scaled copies of snapshots. They solve no PDE, and teach only the autoencoder."""

import numpy as np
from scipy import ndimage

_LARGEST_SHIFT = 0.12  # of a side
_LARGEST_GAIN = 1.35


def warp(u: np.ndarray, origin: np.ndarray, largest_stretch: float, draws: np.ndarray) -> np.ndarray:
    """u is (*space, field). `draws` are uniform on [-1, 1]: the stretch, the gain, and a shift for each side."""
    sides = np.array(u.shape[:-1])
    stretch, middle = largest_stretch ** abs(draws[0]), (sides - 1) / 2
    offset = middle - middle / stretch + _LARGEST_SHIFT * sides * draws[2:]
    fields = [
        ndimage.affine_transform(field, np.full(len(sides), 1 / stretch), offset, mode="reflect")
        for field in np.moveaxis(u - origin, -1, 0)
    ]
    return origin + np.float32(_LARGEST_GAIN ** draws[1] / stretch) * np.stack(fields, -1)  # what spreads out, falls
