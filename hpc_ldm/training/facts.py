"""The facts about a problem that are left open, as far as statistics settle them. Pilot runs may revise some."""

import logging
from collections.abc import Collection
from itertools import compress
from typing import Any, cast

import numpy as np

from hpc_ldm.config.schema import AXES, CONSTRAINTS, ModelSettings, ParameterScale, TimeInput, for_each_field
from hpc_ldm.data.geometry import Geometry, spanning
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.model.data_statistics import DataStatistics
from hpc_ldm.model.facts.courses import are_few

log = logging.getLogger(__name__)

# A forcing is likely where the time improves a forecast by the first factor, and beyond doubt at the second.
_LIKELY_FORCED = 1.45
_SURELY_FORCED = 3.0
_EXTENT_ERROR = 0.1  # A source may seem off its parameter's place by this share of a side.
_MEANINGS: dict[tuple[str, Any], str] = {
    ("model.time_input", "none"): "the equation does not depend on time",
    ("model.time_input", "periodic"): "a periodic forcing drives it",
    ("model.time_input", "transient"): "it depends on time, with no period that the runs share",
    ("model.fast_start", True): "it starts fast, on logarithmic times",
    ("model.second_order", True): "a snapshot is not the whole state",
    ("model.nonnegative", True): "predictions will not be negative",
    ("model.conserved", True): "predictions will keep their initial integral",
    ("train.noise", True): "the snapshots have this much noise, as a share of their spread",
}


def complete_facts(given: ModelSettings, statistics: DataStatistics) -> ModelSettings:
    """A stated fact is kept, whatever the data says."""
    second_order = statistics.is_second_order if given.second_order is None else given.second_order
    time_input = given.time_input or ("periodic" if given.period else time_inputs(second_order, statistics)[0])
    scales, extent = _scales_and_extent(given, statistics)
    gaps = {
        "time_input": time_input,
        "period": given.period or (_period(statistics) if time_input == "periodic" else None),
        "fast_start": statistics.fast_start if given.fast_start is None else given.fast_start,
        "second_order": second_order,
        "nonnegative": _one_or_each(statistics.is_nonnegative()) if given.nonnegative is None else given.nonnegative,
        "conserved": _one_or_each(statistics.integrals.conserved) if given.conserved is None else given.conserved,
        "parameter_scales": scales,
        "extent": extent,
    }
    return given.model_copy(update=gaps)


def time_inputs(second_order: bool, statistics: DataStatistics) -> list[TimeInput]:
    """Lists the time inputs that the statistics leave possible, the likeliest first.

    Runs with different parameters hardly share a period unless a forcing sets it. In a few runs the clock can
    stand in for any term that the regression lacks, so little is ruled out there, unless even a lone run has no use
    for it. Inputs are the likeliest cause of what happens, and a clock is tried only if it cannot stand in for them.
    """
    forced: TimeInput = "periodic" if statistics.period else "transient"
    if statistics.training_set.signals:
        return ["none", forced] if statistics.has_varied_inputs else ["none"]
    gain = statistics.clock_gain(second_order)
    if gain >= _SURELY_FORCED and not are_few(*statistics.training_set.mu.shape):
        return [forced, "transient"] if statistics.period else [forced]
    if gain < _LIKELY_FORCED and len(statistics.training_set.mu) == 1:
        return ["none"]
    varies = np.ptp(statistics.training_set.mu, axis=0).any()
    return [forced, "none"] if gain >= _LIKELY_FORCED or (statistics.period and varies) else ["none", forced]


def meaning(name: str, value: Any) -> str | None:
    """Says in words what a worked-out setting claims of the problem."""
    if name == "model.parameter_scales":
        return "x, y and z place a source" if set(value) & set(AXES) else None
    return _MEANINGS.get((name, value if isinstance(value, str) else bool(value)))


def checked_constraints(
    given: ModelSettings, statistics: DataStatistics, fields: tuple[str, ...], inherited: Collection[str]
) -> dict[str, Any]:
    """Warns of each constraint that the data does not show. Returns the settings that drop the `inherited` ones."""
    changes = {}
    for key in CONSTRAINTS:
        if not getattr(given, key):
            continue
        claimed = np.array(for_each_field(getattr(given, key), len(fields)))
        holds = np.array(statistics.is_nonnegative() if key == "nonnegative" else statistics.integrals.conserved)
        for name in compress(fields, claimed & ~holds):
            outcome = "is dropped, since" if key in inherited else "is obeyed, but"
            log.warning("model.%s %s the training data does not show it of %s.", key, outcome, name)
            if key in inherited:
                changes[f"model.{key}"] = _one_or_each((claimed & holds).tolist())
    return changes


def _one_or_each(values: list[bool]) -> bool | list[bool]:
    return values[0] if len(set(values)) == 1 else values


def _period(statistics: DataStatistics) -> float:
    if statistics.period is None:
        raise HpcLdmError(
            "model.time_input = 'periodic' needs a period, and the training runs show none that they share and "
            "cover twice. Set model.period."
        )
    return statistics.period


def _scales_and_extent(
    given: ModelSettings, statistics: DataStatistics
) -> tuple[list[ParameterScale], list[list[float]] | None]:
    """A parameter places a source if it does so in the data's coordinates. Data without any takes the parameter's."""
    extent = given.extent or _extent(statistics.training_set.geometry)
    if given.parameter_scales is not None:
        return given.parameter_scales, extent
    scales = list(statistics.parameter_scales)
    sides = extent or [[0.0, 1.0] for _ in statistics.nodes.sides]
    for coordinate in statistics.source:
        ends = sides[coordinate.axis]
        if np.abs(np.subtract(coordinate.ends, ends)).max() > _EXTENT_ERROR * np.ptp(ends):
            if extent:
                continue
            ends = list(coordinate.ends)
        values = statistics.training_set.mu[:, coordinate.parameter]
        if min(ends) <= values.min() and values.max() <= max(ends):
            scales[coordinate.parameter] = cast(ParameterScale, AXES[coordinate.axis])
            sides[coordinate.axis] = ends
    return scales, sides if set(scales) & set(AXES) else extent


def _extent(geometry: Geometry) -> list[list[float]] | None:
    if geometry.coords is not None:
        return [[float(column.min()), float(column.max())] for column in spanning(geometry.coords).T]
    return None if geometry.extent is None else [list(ends) for ends in geometry.extent]
