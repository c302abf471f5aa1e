"""Stretched, shifted and scaled copies of snapshots."""

import numpy as np

# A periodic side has its period over the distance from its first point to its last, and any other side None.
Periods = tuple[float | None, ...] | None

_LARGEST_SHIFT = 0.12  # This is a share of a side.
_LARGEST_GAIN = 1.35


def augment(
    u: np.ndarray, zero_level: np.ndarray, largest_stretch: float, draws: np.ndarray, periods: Periods = None
) -> np.ndarray:
    """Stretches, shifts and scales each snapshot of u (copy, *space, field) about the fields' `zero_level`.

    Each copy's `draws` are uniform on [-1, 1]: its stretch, its gain, and each side's shift. A periodic side
    wraps around, and is not stretched, since that would break its period. The copies solve no PDE, and teach only
    the autoencoder.
    """
    stretch = largest_stretch ** np.abs(draws[:, :1])
    u = u - zero_level
    periods = periods or (None,) * (u.ndim - 2)
    if all(periods):
        stretch = np.ones_like(stretch)
    for axis, (side, period) in enumerate(zip(u.shape[1:-1], periods, strict=True), 1):
        middle = (side - 1) / 2
        places = np.arange(side) if period else middle + (np.arange(side) - middle) / stretch
        places = places + _LARGEST_SHIFT * side * draws[:, axis + 1, None]
        u = _cubic_at(u.swapaxes(1, axis), places, max(1, round(period * (side - 1))) if period else None).swapaxes(
            1, axis
        )
    gain = (_LARGEST_GAIN ** draws[:, 1] / stretch[:, 0]).astype(u.dtype)  # What spreads out, falls.
    return zero_level + (u.T * gain).T


def shifted(u: np.ndarray, shares: np.ndarray, periods: tuple[float | None, ...]) -> np.ndarray:
    """Rolls each window of u (window, snapshot, *space, field) by its `shares` (window, side) of the periodic sides."""
    for axis, period in enumerate(periods):
        if period:
            side = u.shape[axis + 2]
            points = max(1, round(period * (side - 1)))
            places = (np.arange(side) + (points * shares[:, axis, None]).astype(int)) % points
            u = np.stack([window.take(its_places, axis + 1) for window, its_places in zip(u, places, strict=True)])
    return u


def _cubic_at(u: np.ndarray, places: np.ndarray, period: int | None) -> np.ndarray:
    """Interpolates along the second axis, which wraps or is mirrored. scipy.ndimage would take far longer."""
    count, side, *rest = u.shape
    before = np.floor(places)
    x = (places - before).astype(u.dtype).reshape(count, side, *[1] * len(rest))
    images = np.arange(-side - 2, 2 * side + 2) % period if period else np.pad(np.arange(side), side + 2, "symmetric")
    first = before.astype(int) + side + 1
    rows = u.reshape(count * side, *rest)
    a, b, c, d = (rows.take(images[first + i] + side * np.arange(count)[:, None], 0) for i in range(4))
    return b + x * (c - b + (x - 1) / 6 * ((2 - x) * (a - 2 * b + c) + (1 + x) * (b - 2 * c + d)))
