"""The error that chooses the checkpoint. It does not depend on the loss, and never sees a test time."""

import math
from collections.abc import Collection, Iterator
from itertools import starmap
from typing import NamedTuple

import numpy as np
import torch

from hpc_ldm.config.schema import TrainSettings
from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.manifest import Manifest
from hpc_ldm.data.splits import intervals, kept_count
from hpc_ldm.data.subsets import evenly_spaced
from hpc_ldm.data.trajectory import Excerpt
from hpc_ldm.model.conditions import Conditions
from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel
from hpc_ldm.training.distributed import DistributedContext
from hpc_ldm.training.loss import RelativeError
from hpc_ldm.training.validation_runs import ValidationRuns

_SNAPSHOTS = 26
_SEARCH_RUNS = 24
_SEARCH_SNAPSHOTS = (8, 101)  # A search gets so many before T1 and after it, as far as they have so many values.
_VALUES_A_SEARCH_RUN = 2**25
_LARGEST_BATCH = 16
_VALUES_A_BATCH = 2**21


class Errors(NamedTuple):
    """A model's errors at the trained times and after them. Without any later time, both are the first.

    The outlook is their arithmetic mean, with the later error as it will be a little further on. So a model that
    fails quickly after the trained times cannot make up for it before. Times that were held back do not enter it.
    """

    trained: float
    later: float
    outlook: float

    @property
    def overall(self) -> float:
        """The validation error, which is the geometric mean of the trained and the later one."""
        return self.trained if self.trained == self.later else math.sqrt(self.trained * self.later)


FAILED = Errors(math.inf, math.inf, math.inf)


def validation_split(manifest: Manifest) -> str:
    return "val" if manifest.splits.get("val") else "train"


class Validator:
    """The validation error: that of the `val` split, rolled out from its initial states over [0, T2].

    Without one, `train` stands in, and the mean is geometric. Each rank takes its share, and reads it a batch at a
    time. A validator that `balances` gives the times after the trained ones half of its snapshots and of the error's
    logarithm, so that a model which only memorises the clock does badly.

    The runs that were `left_out` of training take no part. An error of an outlying run that is `capped` counts as
    100 % at most, so that it neither drowns the others nor makes every validation infinite.
    """

    def __init__(
        self,
        store: DatasetStore,
        settings: TrainSettings,
        context: DistributedContext,
        left_out: Collection[int] = (),
        capped: Collection[int] = (),
        balances: bool = False,
    ) -> None:
        manifest = store.manifest
        self._runs = ValidationRuns(store)
        self._context = context
        self._capped = capped
        self._has_later_times = not settings.hold_back
        self._is_geometric = validation_split(manifest) == "train"
        by_counts: dict[tuple[int, int], list[tuple[int, np.ndarray]]] = {}
        numbers = validated_numbers(manifest, left_out, settings.validation_runs or 0)
        self.run_count = len(numbers)
        for number in numbers[context.share]:
            trained, later = _snapshots(intervals(manifest, store.times(number)), settings, balances)
            by_counts.setdefault((len(trained), len(later)), []).append((number, np.r_[trained, later]))
        size = min(_LARGEST_BATCH, max(1, _VALUES_A_BATCH // self._runs.values(_SNAPSHOTS)))
        self._batches = [
            (trained, group[i : i + size])
            for (trained, _), group in by_counts.items()
            for i in range(0, len(group), size)
        ]
        self._runs.keep(run for group in by_counts.values() for run in group)

    @torch.no_grad()
    def errors(self, model: LatentDynamicsModel, relative_error: RelativeError) -> Errors:
        # The trained times and each half of the later ones have a count, and sums of errors and of their logarithms.
        totals = torch.zeros(3, 3, dtype=torch.float64, device=model.device)
        decode = self._runs.decoder(model)
        for trained, batch in self._batches:
            starts, runs = zip(*starmap(self._runs.read, batch), strict=True)
            u0, t, u = (
                torch.from_numpy(np.stack(arrays)).to(model.device)
                for arrays in (starts, [one.t for one in runs], [one.u for one in runs])
            )
            path = model(u0[:, None], t, Conditions.of(runs, model.device), decode_at=None).path
            physical = model.scaling.centre + model.scaling.radius * decode(path.flatten(0, 1)).double()
            integrals = model.constraints.totals(u0.double()) if self._runs.nodes is None else None
            predicted = model.constraints(
                physical, None if integrals is None else integrals.repeat_interleave(t.shape[1], 0)
            )
            errors = relative_error.physical(predicted, u.flatten(0, 1)).view(t.shape)
            for row, (number, _) in enumerate(batch):
                if number in self._capped:
                    errors[row] = errors[row].nan_to_num(1.0).clamp_max(1.0)
            parts = errors.double().tensor_split([trained, (trained + errors.shape[1]) // 2], 1)
            for total, part in zip(totals, parts, strict=True):
                total += torch.stack([torch.ones_like(part), part, (part + 1e-12).log()]).sum((1, 2))
        early, first, second = self._context.sum(totals).numpy(force=True)
        if not np.isfinite(early + first + second).all():
            return FAILED
        mean = early[1] / early[0] if early[0] else second[1] / second[0]
        outlook = mean
        if second[0] and self._has_later_times:
            last = second[1] / second[0]
            growth = last * first[0] / first[1] if first[1] else 1.0
            outlook = (mean + last * math.sqrt(max(1.0, growth))) / 2
        means = [
            math.exp(logs / n) if self._is_geometric else sums / n for n, sums, logs in (early, first + second) if n
        ]
        return Errors(float(means[0]), float(means[-1]), float(outlook))


def search_runs(store: DatasetStore, stride: int, passed_over: Collection[int]) -> Iterator[Excerpt]:
    """Reads some snapshots of some of the validator's runs, for a search that measures errors by itself."""
    size = math.prod(store.manifest.space) * len(store.manifest.fields)
    most = int(np.clip(_VALUES_A_SEARCH_RUN // size, *_SEARCH_SNAPSHOTS))
    for number in validated_numbers(store.manifest, passed_over, _SEARCH_RUNS):
        spans = intervals(store.manifest, store.times(number))
        parts = np.split(np.arange(0, spans["validation"].stop, stride), [math.ceil(spans["train"].stop / stride)])
        yield store.read(number, np.concatenate([part[evenly_spaced(len(part), most)] for part in parts if len(part)]))


def validated_numbers(manifest: Manifest, left_out: Collection[int], most: int) -> list[int]:
    """If every run is to be left out, none is."""
    split = manifest.splits[validation_split(manifest)]
    numbers = [number for number in split if number not in left_out] or list(split)
    return [numbers[index] for index in evenly_spaced(len(numbers), most)] if 0 < most < len(numbers) else numbers


def _snapshots(spans: dict[str, range], settings: TrainSettings, balances: bool) -> tuple[np.ndarray, np.ndarray]:
    """Picks a run's snapshots at the trained times and after them. Unless it balances, all count as the first kind."""
    visible = np.arange(0, spans["validation"].stop, settings.stride)
    count = int(kept_count(np.array(np.count_nonzero(visible < spans["train"].stop)), settings.hold_back or 0.0))
    if not balances or count in (0, len(visible)):
        return visible[evenly_spaced(len(visible), _SNAPSHOTS)], visible[:0]
    trained, later = (part[evenly_spaced(len(part), _SNAPSHOTS // 2)] for part in np.split(visible, [count]))
    return trained, later
