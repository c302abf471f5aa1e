"""Stretched, shifted and scaled copies of snapshots. They solve no PDE, and teach only the autoencoder."""

import numpy as np

_LARGEST_SHIFT = 0.12  # This is a share of a side.
_LARGEST_GAIN = 1.35


def augment(u: np.ndarray, zero_level: np.ndarray, largest_stretch: float, draws: np.ndarray) -> np.ndarray:
    """Stretches, shifts and scales each snapshot of u (copy, *space, field) about the fields' `zero_level`.

    Each copy's `draws` are uniform on [-1, 1]: its stretch, its gain, and each side's shift.
    """
    stretch = largest_stretch ** np.abs(draws[:, :1])
    u = u - zero_level
    for axis, side in enumerate(u.shape[1:-1], 1):
        middle = (side - 1) / 2
        places = middle + (np.arange(side) - middle) / stretch + _LARGEST_SHIFT * side * draws[:, axis + 1, None]
        u = _cubic_at(u.swapaxes(1, axis), places).swapaxes(1, axis)
    gain = (_LARGEST_GAIN ** draws[:, 1] / stretch[:, 0]).astype(u.dtype)  # What spreads out, falls.
    return zero_level + (u.T * gain).T


def _cubic_at(u: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Interpolates along the second axis, mirrored at its ends. scipy.ndimage would take far longer."""
    count, side, *rest = u.shape
    before = np.floor(places)
    x = (places - before).astype(u.dtype).reshape(count, side, *[1] * len(rest))
    images = np.pad(np.arange(side), side + 2, "symmetric")
    first = before.astype(int) + side + 1
    rows = u.reshape(count * side, *rest)
    a, b, c, d = (rows.take(images[first + i] + side * np.arange(count)[:, None], 0) for i in range(4))
    return b + x * (c - b + (x - 1) / 6 * ((2 - x) * (a - 2 * b + c) + (1 + x) * (b - 2 * c + d)))
