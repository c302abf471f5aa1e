"""A finished model's default tolerance, and how far its latent steps' errors show in its snapshots."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vector_norm

from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.splits import intervals
from hpc_ldm.data.subsets import evenly_spaced
from hpc_ldm.data.training_set import TrainingSet
from hpc_ldm.model.conditions import Conditions
from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel
from hpc_ldm.model.storage.model_file import TrainingRecord
from hpc_ldm.training.validation import validated_numbers
from hpc_ldm.training.validation_runs import ValidationRuns

_SHARE_OF_ERROR = 0.1
_LOOSEST = 3e-4  # A rough model gains little from more, and its answers should still agree with each other.
_RUNS = 8
_SNAPSHOTS = 32
_LEAST_AMPLIFICATION = 0.2
_MOST_AMPLIFICATION = 100.0
_RISES = (1.2, 4.0)  # Each try raises it by a factor between these.
_LOOSER = 10  # The steps are also tried at so many times the default, since a caller may ask for that.
_STEPS_SHARE = 0.4  # The rest of a tolerance is for interpolation, and for other parameters and times.


@torch.no_grad()
def with_tolerance(
    record: TrainingRecord, weights: Mapping[str, Tensor], store: DatasetStore, extremes: Iterable[int]
) -> TrainingRecord:
    """Finds the least amplification at which long steps keep to their share of the tolerance.

    It tries the `extremes`, which are runs by their numbers, and some validation runs.
    """
    model = LatentDynamicsModel(record.spec)
    model.load_state_dict(weights)
    model.freeze()
    best = record.best()
    if not (best and model.uses_tolerance):
        return record
    tolerance = min(_LOOSEST, _SHARE_OF_ERROR * best.error)
    amplification = _LEAST_AMPLIFICATION
    has_left_own_steps = False
    for number in dict.fromkeys([*extremes, *validated_numbers(store.manifest, record.left_out, _RUNS)]):
        trial = _Trial(model, store, number)
        while amplification < math.inf:
            model.spec = model.spec.model_copy(update={"tolerance": tolerance, "amplification": amplification})
            excess = np.max([trial.added_error(one) / (_STEPS_SHARE * one) for one in (tolerance, _LOOSER * tolerance)])
            has_left_own_steps |= excess != 0
            if excess <= 1:
                break
            amplification *= float(np.clip(np.nan_to_num(excess, nan=np.inf), *_RISES))
            amplification = amplification if amplification <= _MOST_AMPLIFICATION else math.inf
    amplification = amplification if has_left_own_steps else record.spec.amplification
    spec = record.spec.model_copy(update={"tolerance": tolerance, "amplification": amplification})
    return record.model_copy(update={"spec": spec})


def extreme_runs(training_set: TrainingSet) -> list[int]:
    """Lists the runs at the ends of the first parameters' ranges, where long steps err most, and which `val` lacks."""
    mu = training_set.mu[:, : _RUNS // 2]
    return [training_set.numbers[index] for index in (*mu.argmin(0), *mu.argmax(0))]


class _Trial:
    """One run's rollout by the model's own steps, to hold others against."""

    def __init__(self, model: LatentDynamicsModel, store: DatasetStore, number: int) -> None:
        self._model = model
        t = store.times(number)
        t = t[: max(1, intervals(store.manifest, t)["validation"].stop)]
        first = store.read(number, np.s_[:1])
        if first.signal:
            first = replace(first, signal=first.signal.until(t[-1]))
        self._query = (torch.from_numpy(first.u), torch.from_numpy(t[None]), Conditions.of([first], "cpu"))
        self._snapshots = evenly_spaced(len(t), _SNAPSHOTS)
        self._decode = ValidationRuns(store).decoder(model)
        self._path = self._states(0.0)

    def added_error(self, tolerance: float) -> float:
        """Returns the largest relative difference of any field at any of the snapshots."""
        path = self._states(tolerance)
        if torch.equal(path, self._path):
            return 0.0
        scaling = self._model.scaling
        zero_levels = scaling(scaling.centre.new_tensor([field.zero_level for field in self._model.spec.fields]))
        own, found = (self._decode(z).flatten(1, -2) for z in (self._path, path))
        errors = vector_norm(found - own, dim=1) / vector_norm(own - zero_levels, dim=1)
        return errors.where(scaling.spread > 0, 0.0).max().item()

    def _states(self, tolerance: float) -> Tensor:
        return self._model.latent_path(*self._query, tolerance)[0, self._snapshots]
