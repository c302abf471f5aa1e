"""What a surrogate tells of itself."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any

import numpy as np

from hpc_ldm.data.point_location import Locator
from hpc_ldm.model.spec import FieldRange, InputRange, ParameterRange
from hpc_ldm.model.storage.model_file import ModelFile

Ranges = Mapping[str, tuple[float, float]]


@dataclass(frozen=True, eq=False)
class ModelInfo:
    """A read-only description of a model. docs/reference/python.md lists its attributes."""

    kind: str
    space: tuple[int, ...]
    latent_shape: tuple[int, ...]
    fields: Ranges
    parameters: Ranges
    inputs: Ranges
    times: tuple[float, float]
    tolerance: float
    coords: np.ndarray = field(repr=False)
    initial_state: np.ndarray | None = field(repr=False)
    settings: Mapping[str, Any] = field(repr=False)
    history: tuple[Mapping[str, float], ...] = field(repr=False)

    @staticmethod
    def of(file: ModelFile, latent_shape: tuple[int, ...], locator: Locator) -> "ModelInfo":
        record = file.record
        spec = record.spec
        entries = [entry.model_dump(include={"step", "seconds", "loss", "error"}) for entry in record.history]
        return ModelInfo(
            kind=str(spec.settings.kind),
            space=spec.space,
            latent_shape=latent_shape,
            fields=_ranges(spec.fields),
            parameters=_ranges(spec.parameters),
            inputs=_ranges(spec.inputs),
            times=(spec.first_time, spec.last_time),
            tolerance=spec.tolerance,
            coords=_frozen(locator.nodes()),
            initial_state=None if file.initial_state is None else _frozen(file.initial_state.numpy()),
            settings=_frozen({"model": spec.settings.model_dump(), "train": record.train.model_dump()}),
            history=_frozen(entries),
        )


def _ranges(named: Iterable[FieldRange | ParameterRange | InputRange]) -> Ranges:
    return MappingProxyType({one.name: (one.low, one.high) for one in named})


def _frozen(value: Any) -> Any:
    if isinstance(value, dict):
        return MappingProxyType({key: _frozen(inner) for key, inner in value.items()})
    if isinstance(value, list):
        return tuple(map(_frozen, value))
    if isinstance(value, np.ndarray):
        value = value.copy()
        value.flags.writeable = False
    return value
