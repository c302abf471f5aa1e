"""Writes users' own trajectories as a dataset."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from hpc_ldm.data.geometry import Geometry
from hpc_ldm.data.manifest import Manifest, Precision, Shard
from hpc_ldm.data.names import describe_run, names_for
from hpc_ldm.data.new_folder import new_dataset_folder
from hpc_ldm.data.outliers import find_outliers
from hpc_ldm.data.shards import shard_at, shard_name, stored_trajectory, write_shard, write_trajectories
from hpc_ldm.data.splits import HoldOut
from hpc_ldm.data.trajectory import (
    Trajectory,
    check_scale,
    checked,
    field_ranges,
    input_count,
    joined_ranges,
    precision_for,
    real_array,
)
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.files import PathLike
from hpc_ldm.provenance import provenance

log = logging.getLogger(__name__)

_SHARD_BYTES = 64 * 2**20
_Numbered = tuple[int, Trajectory]
Trajectories = Iterable[Trajectory] | Mapping[str, Iterable[Trajectory]]


@dataclass(frozen=True)
class Labels:
    """What a dataset says beside its numbers."""

    geometry: Geometry
    fields: Sequence[str] | None = None
    parameters: Sequence[str] | None = None
    origin: Mapping[str, str] = field(default_factory=dict)
    trajectories: Sequence[str] = ()  # Warnings call the trajectories by these names, or else by their numbers.
    inputs: Sequence[str] | None = None


def write_dataset(
    path: PathLike,
    trajectories: Trajectories,
    *,
    coords: Any = None,
    fields: Sequence[str] | None = None,
    parameters: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    seed: int = 0,
) -> None:
    """Writes a new dataset, holding one trajectory at a time. It appears whole or not at all.

    Args:
        path: A folder that is empty or does not exist yet.
        trajectories: Any iterable of them, or a mapping from split names to iterables, with `train` among them.
            Without a mapping, a seeded fifth becomes `val`, or a lone trajectory's last fifth.
        coords: A mesh's nodes (node, dimension), for snapshots (time, node, field). Without them, space is a
            uniform grid.
        fields: A name for each field.
        parameters: A name for each parameter.
        inputs: A name for each input.
        seed: Seeds the choice of `val`.
    """
    geometry = Geometry() if coords is None else Geometry.of_nodes(coords, "coords")
    labels = Labels(geometry, fields, parameters, inputs=inputs)
    store_dataset(path, trajectories, labels, HoldOut(val=0.2, test=0, seed=seed))


def store_dataset(path: PathLike, trajectories: Trajectories, labels: Labels, hold_out: HoldOut) -> np.ndarray:
    """Returns the fields' ranges (lowest and highest, field)."""
    intake = _Intake(labels)
    with new_dataset_folder(path) as staging:
        named = trajectories if isinstance(trajectories, Mapping) else {"train": trajectories}
        written = write_shards(staging, intake.stream(named), lambda: intake.precision)
        shards = [intake.in_final_precision(staging, shard) for shard in written]
        splits = intake.splits
        ends = (None, None)
        if "train" not in splits:
            raise HpcLdmError("There is no trajectory to train on. Give at least one, in the split 'train'.")
        if not isinstance(trajectories, Mapping):
            splits = hold_out.splits(np.stack(intake.mu))
        is_lone = len(intake.mu) == 1 and not isinstance(trajectories, Mapping)
        train_until, validate_until = hold_out.ends(intake.t) if is_lone else ends
        intake.check_values()
        Manifest(
            space=intake.shape[:-1],
            fields=intake.fields,
            parameters=intake.parameters,
            inputs=intake.inputs,
            precision=intake.precision,
            train_until=train_until,
            validate_until=validate_until,
            splits={name: tuple(numbers) for name, numbers in splits.items()},
            shards=tuple(shards),
            coords=labels.geometry.write(staging),
            extent=labels.geometry.extent,
            provenance={**labels.origin, **provenance("h5py")},
        ).write(staging)
    return intake.range


class _Intake:
    """Numbers the trajectories, holds each to the form of the first, and chooses the precision that they need."""

    def __init__(self, labels: Labels) -> None:
        self._labels = labels
        self._ranges: list[np.ndarray] = []
        self._count_in_float32 = 0
        self.precision: Precision = "float32"
        self.splits: dict[str, list[int]] = {}
        self.mu: list[np.ndarray] = []

    def stream(self, named: Mapping[str, Iterable[Trajectory]]) -> Iterator[_Numbered]:
        for split, trajectories in named.items():
            if not isinstance(split, str) or not isinstance(trajectories, Iterable):
                raise HpcLdmError("Give an iterable of trajectories, or a mapping from names to such iterables.")
            first = len(self.mu)
            for given in trajectories:
                name = f"Trajectory {len(self.mu) - first}" + (f" of {split!r}" if len(named) > 1 else "")
                yield len(self.mu), self._admitted(given, split, name)
                del given  # The next one is not read beside it.

    def _admitted(self, given: Trajectory, split: str, name: str) -> Trajectory:
        trajectory = checked(given, name, checks_values=False)
        ranges = field_ranges(trajectory.u)
        if not np.isfinite(ranges).all():
            real_array(trajectory.u, f"{name}: u", trajectory.u.dtype.type)
        if not self.mu:
            self._follow(trajectory, name)
        self._check_shape(trajectory, name)
        self._measure(ranges)
        if np.abs(ranges).max() > np.finfo(self.precision).max:
            real_array(trajectory.u, f"{name}: u", self.precision)
        self.splits.setdefault(split, []).append(len(self.mu))
        self.mu.append(trajectory.mu.copy())
        return trajectory

    def in_final_precision(self, folder: Path, shard: Shard) -> Shard:
        """Writes a shard again if a later trajectory called for float64. The field at fault was constant till then."""
        if self.precision == "float32" or shard.trajectories[0] >= self._count_in_float32:
            return shard

        def widened(number: int) -> _Numbered:
            low, high = self._ranges[number]
            one = stored_trajectory(folder / shard.file, number)
            return number, replace(one, u=np.where(low == high, low, one.u))

        return write_shard(folder / shard.file, map(widened, shard.trajectories))

    def check_values(self) -> None:
        """Refuses a field that no model could be trained on, and names the outlying runs."""
        for name, ends in zip(self.fields, self.range.T, strict=True):
            check_scale(ends, f"The field {name}")
        names = self._labels.trajectories
        for outlier in find_outliers(np.stack(self._ranges)):
            name = names[outlier.index] if names else f"trajectory {outlier.index}"
            description = outlier.describe(describe_run(name, self.parameters, self.mu[outlier.index]), self.fields)
            log.warning("An outlying run, %s. Its solver may have blown up. See train.outlier_factor.", description)

    def _follow(self, first: Trajectory, name: str) -> None:
        self.t = first.t.copy()
        self.shape = first.u.shape[1:]
        self.fields = names_for("fields", self._labels.fields, self.shape[-1])
        self.parameters = names_for("parameters", self._labels.parameters, len(first.mu))
        self.inputs = names_for("inputs", self._labels.inputs, input_count(first))
        coords = self._labels.geometry.coords
        if coords is not None and self.shape[:-1] != (len(coords),):
            raise HpcLdmError(f"{name}: u has shape {first.u.shape}; coords need (time, {len(coords)}, field).")

    def _check_shape(self, trajectory: Trajectory, name: str) -> None:
        if (shape := trajectory.u.shape[1:]) != self.shape:
            raise HpcLdmError(
                f"{name} has snapshots of shape {shape}, and the first has {self.shape}. Make them equal."
            )
        if len(trajectory.mu) != len(self.parameters):
            raise HpcLdmError(f"{name} has {len(trajectory.mu)} parameters, and the first has {len(self.parameters)}.")
        if (count := input_count(trajectory)) != len(self.inputs):
            raise HpcLdmError(f"{name} has {count} inputs, and the first has {len(self.inputs)}. Give all the same.")

    def _measure(self, ranges: np.ndarray) -> None:
        self.range: np.ndarray = joined_ranges([self.range, ranges]) if self._ranges else ranges
        self._ranges.append(ranges)
        if self.precision == "float32":
            self.precision = precision_for(self.range)
        if self.precision == "float32":
            self._count_in_float32 += 1


def write_shards(
    folder: Path, stream: Iterator[_Numbered], precision: Callable[[], Precision], are_added: bool = False
) -> list[Shard]:
    """A second thread sums each shard while the next is written. Added ones take their first trajectories' numbers."""
    waiting = list(islice(stream, 1))

    def one_shard() -> Iterator[_Numbered]:
        size = 0
        while waiting:
            size += waiting[0][1].u.size * np.dtype(precision()).itemsize
            yield waiting.pop()
            if size >= _SHARD_BYTES:
                return
            waiting.extend(islice(stream, 1))

    shards: list[Future[Shard]] = []
    with ThreadPoolExecutor(1) as summing:
        while waiting:
            path = folder / shard_name(waiting[0][0] if are_added else len(shards))
            numbers = write_trajectories(path, one_shard(), precision)
            shards.append(summing.submit(shard_at, path, numbers))
            waiting.extend(islice(stream, 1))
    return [shard.result() for shard in shards]
