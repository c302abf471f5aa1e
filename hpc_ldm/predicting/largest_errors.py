"""The largest estimated errors of one `predict` command."""

from collections.abc import Iterable, Iterator

import numpy as np

from hpc_ldm.model.spec import ModelSpec


class LargestErrors:
    """Keeps the largest estimate and its place: one for whole snapshots, or one for each field at `points`."""

    def __init__(self, spec: ModelSpec, t: np.ndarray, points: np.ndarray | None, level: float, has_rows: bool) -> None:
        self._names = ["relative error"] if points is None else [f"error of {field.name}" for field in spec.fields]
        self._t = t
        self._points = points
        self._level = level
        self._has_rows = has_rows
        self._largest: dict[str, tuple[float, str]] = {}

    def watch(self, estimates: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Passes each query's estimates on."""
        for row, errors in enumerate(estimates):
            by_name = errors.reshape(len(self._t), -1, len(self._names)).transpose(2, 0, 1)
            for name, values in zip(self._names, by_name, strict=True):
                if name not in self._largest or values.max() > self._largest[name][0]:
                    self._largest[name] = (values.max(), self._place(row, *divmod(values.argmax(), values.shape[1])))
            yield errors

    def facts(self) -> list[tuple[str, str]]:
        return [
            (f"largest estimated {name}", f"{value:.2e} {place}, at the level {self._level:g}")
            for name, (value, place) in self._largest.items()
        ]

    def _place(self, row: int, time: int, point: int) -> str:
        where = "" if self._points is None else f" and ({', '.join(f'{x:g}' for x in self._points[point])})"
        return f"at t = {self._t[time]:g}{where}" + (f" in query {row}" if self._has_rows else "")
