"""A sweep's file: a config, and the settings that its trials vary. All of it is checked before Ray starts."""

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, product
from typing import Annotated, Any, Self

from pydantic import Field, TypeAdapter, ValidationError, model_validator

from hpc_ldm.config.loading import RawSettings, explain, read_settings, validate_config, with_settings
from hpc_ldm.config.resuming import flat_settings
from hpc_ldm.config.schema import HELD_BACK, Config, Section
from hpc_ldm.errors import HpcLdmError, suggestion

Point = dict[str, Any]  # Each section.key maps to its value.
_CHECKED_CORNERS = 1024


class SearchSettings(Section):
    """How a sweep runs. Only a sweep's file has this section."""

    trials: int = Field(16, ge=1, le=10_000)
    """Trials in all, the listed points among them. Without a space, only those points run. No point is tried
    twice, so a small space has fewer."""
    seed: int = Field(0, ge=0, lt=2**31)
    """Seeds Optuna's draws."""
    grace: float = Field(0.25, gt=0, le=1)
    """The share of its steps after which a trial is first compared with the others. 1 stops none."""
    reduction: float = Field(2.0, gt=1)
    """ASHA's reduction factor n: the best 1/n of the trials go on at each rung, and the next rung comes after n
    times the steps."""
    workers: int = Field(1, ge=1)
    """DDP ranks of a trial, all on one node."""
    cpus: int = Field(1, ge=1)
    """Cores for each worker."""
    gpus: float | None = Field(None, ge=0, le=1)
    """The share of a GPU for each worker. By default one where Ray has any."""

    @model_validator(mode="after")
    def _check_gpus(self) -> Self:
        if self.workers > 1 and self.gpus not in (None, 0, 1):
            raise ValueError("the workers of a trial cannot share a GPU: set gpus = 1, or workers = 1")
        return self


class Range(Section):
    """A dimension of the space between two ends. It holds only integers if both ends are integers."""

    low: int | float
    high: int | float
    log: bool = False

    @model_validator(mode="after")
    def _check_ends(self) -> Self:
        if not self.low < self.high or (self.log and self.low <= 0):
            raise ValueError("it needs low < high, and 0 < low for log = true")
        return self

    @property
    def extremes(self) -> list[Any]:
        is_real = float in (type(self.low), type(self.high))
        if is_real:
            return [float(self.low), float(self.high)]
        return sorted({self.low, self.low + 1, self.high})  # A setting may take only even numbers.

    def values(self, count: int) -> Iterable[Any]:
        """Yields every integer, or `count` evenly spaced numbers."""
        if isinstance(self.low, int) and isinstance(self.high, int):
            return range(self.low, self.high + 1)
        return (self.low + (self.high - self.low) * index / count for index in range(count))


class Choice(Section):
    """A dimension of the space that is a list of values."""

    choices: Annotated[list[Any], Field(min_length=1)]

    @property
    def extremes(self) -> list[Any]:
        return self.choices

    def values(self, count: int) -> Iterable[Any]:
        return {_hashable(choice): choice for choice in self.choices}.values()


@dataclass(frozen=True)
class Sweep:
    """A config, the space and the points that vary it, and how the search runs."""

    config: Config
    search: SearchSettings
    space: Mapping[str, Range | Choice]
    points: Sequence[Point]

    @property
    def size(self) -> int:
        return max(self.search.trials if self.space else 0, len(self.points))

    def identity(self, point: Point) -> Hashable:
        """Points that give the same settings are one, though one may leave out what the other states."""
        values = self._unvaried | point
        return tuple(_hashable(values[name]) for name in sorted(self._unvaried))

    @cached_property
    def _unvaried(self) -> Point:
        settings = flat_settings(self.config)
        return {name: settings[name] for names in (self.space, *self.points) for name in names}

    def grid(self) -> Iterator[Point]:
        """Yields the space's points, or as many as a sweep can ever need."""
        axes = [list(islice(dimension.values(self.size), self.size)) for dimension in self.space.values()]
        return (dict(zip(self.space, values, strict=True)) for values in product(*axes) if values)

    def trials_to_add(self, tried: Sequence[Point]) -> int:
        """Counts the trials that follow those at these points. A small space has fewer than `search.trials` asks."""
        known = set(map(self.identity, tried))
        listed = set(map(self.identity, self.points)) - known
        wanted = max(self.search.trials - len(tried) if self.space else 0, len(listed))
        new = set(listed)
        for point in self.grid():
            if len(new) >= wanted:
                break
            new |= {self.identity(point)} - known
        return len(new)

    def config_at(self, point: Point) -> Config:
        return with_settings(self.config, point, f"the trial with {describe_point(point)}")

    def trial_config(self, point: Point) -> Config:
        """Trials that compare time inputs hold their last times back, or the clock would win by memorising."""
        varied = {name for names in (self.space, *self.points) for name in names}
        holds_back = varied & {"model.time_input", "model.period"} and self.config.train.hold_back is None
        return self.config_at({"train.hold_back": HELD_BACK} | point if holds_back else point)

    def extremes(self) -> Iterator[Point]:
        """The listed points, and the space's corners. Of very many, each value appears at least once."""
        yield from self.points
        values = {name: dimension.extremes for name, dimension in self.space.items()}
        corners = product(*values.values())
        if math.prod(map(len, values.values())) > _CHECKED_CORNERS:
            first = {name: options[0] for name, options in values.items()}
            yield from (first | {name: value} for name, options in values.items() for value in options)
        yield from (dict(zip(values, corner, strict=True)) for corner in islice(corners, _CHECKED_CORNERS) if corner)


def _hashable(value: Any) -> Hashable:
    if isinstance(value, dict):
        return tuple(sorted((key, _hashable(inner)) for key, inner in value.items()))
    return tuple(map(_hashable, value)) if isinstance(value, list | tuple) else value


def describe_value(value: object) -> str:
    return str(float(f"{value:.4g}") if isinstance(value, float) else value)


def describe_point(point: Point) -> str:
    return ", ".join(f"{name} = {describe_value(value)}" for name, value in point.items()) or "no change"


def load_sweep(file: str, overrides: Sequence[str] = ()) -> Sweep:
    raw = read_settings(file, overrides)
    table = dict(raw.stated)
    search = table.pop("search", {})
    space = table.pop("space", {})
    points = table.pop("points", [])
    if not isinstance(points, list) or not all(isinstance(item, dict) for item in (search, space, *points)):
        raise HpcLdmError(f"In {file}: [search] and [space] must be tables, and [[points]] a list of tables.")
    if not (space or points):
        raise HpcLdmError(f"{file} varies nothing. Add a [space] or [[points]], as in the files of tuning/.")
    if unknown := [key for key in search if key not in SearchSettings.model_fields]:
        hint = suggestion(unknown[0], SearchSettings.model_fields)
        raise HpcLdmError(f"In {file}: search.{unknown[0]} is not a setting. {hint}")
    sweep = Sweep(
        config=validate_config(RawSettings(table, raw.preset), file),
        search=_validated(SearchSettings, search, "search", file),
        space={name: _dimension(name, entry, file) for name, entry in _by_setting(space, file).items()},
        points=[_by_setting(point, file) for point in points],
    )
    for point in sweep.extremes():
        where = f"{file}, at {describe_point(point)}"
        if with_settings(sweep.config, point, where).train.steps == 0:
            raise HpcLdmError(f"In {where}: train.steps = 0 is only for `train --from`. Give a trial some steps.")
    return sweep


def _by_setting(table: Mapping[str, Any], file: str) -> dict[str, Any]:
    """TOML reads train.steps as nested tables, and "train.steps" as one key."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        is_section = "." not in key and isinstance(value, dict)
        flat |= {f"{key}.{name}": inner for name, inner in value.items()} if is_section else {key: value}
    for name in flat:
        if name.partition(".")[0] not in ("model", "train") or name.count(".") != 1:
            raise HpcLdmError(f"In {file}: a sweep cannot vary {name}. Name a model.KEY or a train.KEY.")
    return flat


def _dimension(name: str, entry: Any, file: str) -> Range | Choice:
    if not isinstance(entry, dict) or not (set(entry) == {"choices"} or set(entry) - {"log"} == {"low", "high"}):
        raise HpcLdmError(
            f"In {file}: space.{name} is {entry!r}. Write {{ choices = [...] }}, or "
            "{ low = ..., high = ... } with an optional log = true."
        )
    return _validated(Choice if "choices" in entry else Range, entry, f"space.{name}", file)


def _validated(kind: type[Section], table: Mapping[str, Any], name: str, file: str) -> Any:
    try:
        return TypeAdapter(dict[str, kind]).validate_python({name: table})[name]  # type: ignore[valid-type]
    except ValidationError as error:
        raise HpcLdmError(f"In {file}: {explain(error.errors()[0])}") from None
