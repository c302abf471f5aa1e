"""Snapshots in one array, whose axes the user names."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from hpc_ldm.data.names import numbered
from hpc_ldm.data.trajectory import check_times
from hpc_ldm.importing.arrays import Array
from hpc_ldm.importing.axes import Axes, Evidence, Groups, sized
from hpc_ldm.importing.chunks import opened_for
from hpc_ldm.importing.file_refs import reading
from hpc_ldm.importing.lazy_trajectories import LazyTrajectories, check_size, real
from hpc_ldm.importing.tables import Reading, Table

COLUMNS = ("trajectory", "time")
USUAL_MATRIX: Groups = (("node",), COLUMNS)


def trajectories_in(array: Array, axes: Axes, stem: str = "u") -> LazyTrajectories:
    count = axes.sizes.get("trajectory", 1)
    times = axes.sizes.get("time", 1)
    check_size(array.ref, count, times, math.prod(axes.space.values()), axes.sizes.get("field", 1))
    return _lazy(array, axes, [axes.index_of(index) for index in range(count)], [times] * count, stem)


def labels_of_columns(array: Array, groups: Groups, table: Table) -> Reading | None:
    """The parameters and time of each snapshot, if the table is such a matrix."""
    if len(array.shape) != len(groups) or COLUMNS not in groups:
        return None
    columns = array.shape[groups.index(COLUMNS)]
    return next((one for one in table.readings if len(one.values) == columns > 1), None)


def trajectories_in_matrix(
    array: Array, groups: Groups, labels: Reading, name: str, given: Mapping[str, int], evidence: Evidence
) -> LazyTrajectories:
    """Cuts a snapshot matrix into trajectories. One ends where the parameters change, or the time starts again."""
    mu = labels.values[:, :-1]
    t = labels.values[:, -1]
    at = groups.index(COLUMNS)
    starts = [0, *(np.flatnonzero(np.diff(mu, axis=0).any(1) | ((np.diff(t) < 0) & (t[1:] <= t[0]))) + 1)]
    spans = [slice(*ends) for ends in pairwise([*starts, len(t)])]
    for span in spans:
        check_times(t[span], f"The time in {name}, from snapshot {span.start} on,")
    groups = (*groups[:at], ("time",), *groups[at + 1 :])
    given = {axis: size for axis, size in given.items() if axis not in COLUMNS}
    axes = sized(groups, array.shape, given, evidence, array.ref)
    lengths = [len(t[span]) for span in spans]
    check_size(array.ref, len(spans), max(lengths), math.prod(axes.space.values()), axes.sizes.get("field", 1))
    indices = [tuple(span if axis == at else slice(None) for axis in range(len(groups))) for span in spans]
    return replace(
        _lazy(array, axes, indices, lengths, "u"),
        kind=f"a snapshot matrix ({axes}), with each snapshot's parameters and time in {name}",
        times=[t[span] for span in spans],
        mu=mu[starts],
        parameters=labels.names and labels.names[:-1],
    )


def _lazy(array: Array, axes: Axes, indices: Sequence[Any], lengths: Sequence[int], stem: str) -> LazyTrajectories:
    count = len(indices)
    origins = [f"{array.ref}, trajectory {index}" if count > 1 else str(array.ref) for index in range(count)]

    across = [axis for axis, part in enumerate(indices[0]) if not isinstance(part, slice) or part != slice(None)]

    def read(chosen: Sequence[int]) -> Iterator[np.ndarray]:
        with reading(array.ref), opened_for(array, across, len(chosen)) as values:
            for index in chosen:
                yield real(axes.arranged(np.array(values[indices[index]])), origins[index])

    fields = numbered(stem, axes.sizes.get("field", 1))
    return LazyTrajectories(f'an array with the axes "{axes}"', origins, lengths, axes.space, fields, read)
