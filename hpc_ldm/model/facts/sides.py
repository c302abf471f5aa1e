"""What happens at the two ends of a side. Each function takes snapshots with that side first, and them second."""

import numpy as np

_FEWEST_POINTS = 8


def is_closed(u: np.ndarray) -> bool:
    """Tells whether the last points repeat the first."""
    return len(u) > 2 and _size(u[0] - u[-1]) <= 1e-3 * _size(u[0] - u[1])


def is_periodic(u: np.ndarray) -> bool:
    """Tells whether the ends move as the middle does, and join as smoothly as any neighbours."""
    if len(u) < _FEWEST_POINTS:
        return False
    u = u[:-1] if is_closed(u) else u
    bends = np.diff(u[range(-3, 3)], 2, axis=0)
    motion = u - u.mean(1, keepdims=True)
    is_smooth = _size(bends[1:3]) < 1.5 * _size(bends[::3]) + 0.2 * _size(u[1] - u[0])
    return is_smooth and _size(motion[[0, -1]]) > 0.3 * _size(motion)


def is_flat(u: np.ndarray, noise: float) -> bool:
    """Tells whether the slope at both ends is zero, as a mirror would make it. A gentle one is not enough.

    The mirror may stand up to a point further out, as it does for cell centres. The slope then equals the bend at most.
    """
    if len(u) < _FEWEST_POINTS:
        return False
    allowance = 0.02 * _size(np.diff(u, axis=0)) + 3 * noise
    return all(
        _size(2 * second - 1.5 * first - 0.5 * third) < _size(first - 2 * second + third) + allowance
        for first, second, third in (u[:3], u[:-4:-1])
    )


def _size(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))
