"""Runs whose values reach far beyond those of the others, as when a solver blows up and stays finite."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

GAP = 10.0  # A run stands apart if it reaches this many times as far as the next one down.


@dataclass(frozen=True)
class Outlier:
    """A run that stands apart, with the field in which it does so most."""

    index: int
    field: int
    value: float  # This is its furthest value.
    factor: float  # It reaches this many times as far as any usual run.

    def describe(self, name: str, fields: Sequence[str]) -> str:
        return f"{name}: {fields[self.field]} reaches {self.value:.3g}, {self.factor:.3g} times as far as in the others"


def find_outliers(ranges: np.ndarray) -> list[Outlier]:
    """Finds up to a third of the runs, from their fields' ranges (run, lowest and highest, field).

    A run's reach is its furthest distance from the median level of the quieter runs. Only a gap among the largest
    reaches counts, so runs that span many orders of magnitude in small steps are all usual.
    """
    if len(ranges) < 2:
        return []
    narrowest = np.argsort(ranges[:, 1] - ranges[:, 0], axis=0, kind="stable")[: max(1, 2 * len(ranges) // 3)]
    distances = np.abs(ranges - np.median(np.take_along_axis(ranges.mean(1), narrowest, 0), axis=0))
    found: dict[int, Outlier] = {}
    for field, reaches in enumerate(distances.max(1).T):
        upper = np.sort(reaches)[-1 - max(1, len(reaches) // 3) :]
        # A field that is constant in most runs gives no measure for the rest.
        edges = upper[:-1][(upper[1:] >= GAP * upper[:-1]) & (upper[:-1] > 0)]
        for index in np.flatnonzero(reaches > edges[0]).tolist() if len(edges) else ():
            value = ranges[index, distances[index, :, field].argmax(), field]
            outlier = Outlier(index, field, float(value), float(reaches[index] / edges[0]))
            found[index] = max(found.get(index, outlier), outlier, key=lambda one: one.factor)
    return [found[index] for index in sorted(found)]


def usual_runs(ranges: np.ndarray) -> np.ndarray:
    """Marks the runs that are no outliers, or all of them if each is one in some field."""
    is_usual = ~np.isin(np.arange(len(ranges)), [outlier.index for outlier in find_outliers(ranges)])
    return is_usual if is_usual.any() else ~is_usual
