"""Parameters that place a source, known by where each run first changes."""

from dataclasses import dataclass

import numpy as np

from hpc_ldm.data.regrid import Nodes

_FEWEST_RUNS = 5
_WIDEST = 0.15  # A source's standard deviation is at most this share of a side.
_LARGEST_SCATTER = 0.15  # This is a share of the positions' own standard deviation.
_ONE_SIGNED = 0.6


@dataclass(frozen=True)
class Coordinate:
    """A parameter that moves the source along a side, and its values at which the source would be at the two ends."""

    parameter: int
    axis: int
    ends: tuple[float, float]


def source_coordinates(mu: np.ndarray, initial: np.ndarray, changes: np.ndarray, nodes: Nodes) -> list[Coordinate]:
    """Takes each run's parameters, and its initial state and first change as (run, node, field).

    A parameter that moves a bump in the initial state is none, and neither is a speed, whose change has two signs.
    What all runs have in common is taken off where it would hide the source.
    """
    found = _placing(mu, changes, nodes) or _placing(mu, changes - np.median(changes, 0), nodes)
    deviations = initial - np.median(initial, 0)
    in_initial = {one.parameter for u in (initial, deviations) for one in _placing(mu, u, nodes)}
    return [one for one in found if one.parameter not in in_initial]


def _placing(mu: np.ndarray, u: np.ndarray, nodes: Nodes) -> list[Coordinate]:
    bumps = u[..., np.abs(u).sum((0, 1)).argmax()]
    bumps = bumps * np.sign(np.take_along_axis(bumps, np.abs(bumps).argmax(1)[:, None], 1))
    peaks = bumps.max(1, keepdims=True)
    weights = (bumps - peaks / 3).clip(0)
    weights /= weights.sum(1, keepdims=True).clip(1e-300)
    centres = weights @ nodes.places
    variances = weights @ nodes.places**2 - centres**2
    is_bump = (variances.max(1) < _WIDEST**2) & (bumps.min(1) > -_ONE_SIGNED * peaks[:, 0])
    if is_bump.sum() < max(_FEWEST_RUNS, 0.7 * len(mu)):
        return []
    found: list[Coordinate] = []
    for axis, places in enumerate(centres[is_bump].T):
        for parameter, values in enumerate(mu[is_bump].T):
            is_free = not any(one.axis == axis or one.parameter == parameter for one in found)
            if is_free and np.ptp(values) > 0 and np.ptp(places) * nodes.sides[axis] > 2:
                line = np.polynomial.Polynomial.fit(places, values, 1)
                if np.std(line(places) - values) < _LARGEST_SCATTER * np.std(values):
                    found.append(Coordinate(parameter, axis, (float(line(0)), float(line(1)))))
    return found
