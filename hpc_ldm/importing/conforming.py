"""Brings new runs into the layout of the dataset that they are added to, or says why they cannot join it."""

import logging
import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.names import names_for, order_by_name
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.importing.lazy_trajectories import LazyTrajectories
from hpc_ldm.importing.node_matching import are_same_extents, are_same_nodes, order_of
from hpc_ldm.importing.time_units import TimeUnit

log = logging.getLogger(__name__)


def conformed(new: LazyTrajectories, store: DatasetStore) -> LazyTrajectories:
    """Fields, parameters and inputs go by their names, and nodes by their places."""
    manifest = store.manifest
    new = _in_the_same_time(_on_the_same_nodes(new, store), store)
    if not set(manifest.fields) <= set(new.fields):
        order = _order("fields", manifest.fields, new.fields, len(new.fields), "--snapshots", new, store)
        new = new.with_fields([new.fields[index] for index in order])
    else:
        new = new.with_fields(manifest.fields)
    count = 0 if new.mu is None else new.mu.shape[1]
    order = _order("parameters", manifest.parameters, new.parameters, count, "--params", new, store)
    mu = None if new.mu is None else new.mu[:, order]
    count = new.inputs[0].shape[1] if new.inputs else 0
    order = _order("inputs", manifest.inputs, new.input_names, count, "--inputs", new, store)
    inputs = new.inputs and [values[:, order] for values in new.inputs]
    return replace(
        new, fields=manifest.fields, mu=mu, parameters=manifest.parameters, inputs=inputs, input_names=manifest.inputs
    )


def _order(
    kind: str,
    wanted: Sequence[str],
    names: Sequence[str] | None,
    count: int,
    flag: str,
    new: LazyTrajectories,
    store: DatasetStore,
) -> list[int]:
    found = names_for(kind, names, count) if count else ()
    if count != len(wanted):
        raise HpcLdmError(
            f"{new.origins[0]} has the {kind} {list(found)}, but {store.folder} has {list(wanted)}. Give the same, "
            f"with {flag}."
        )
    return order_by_name(kind, wanted, found, new.origins[0], "the dataset has")


def _on_the_same_nodes(new: LazyTrajectories, store: DatasetStore) -> LazyTrajectories:
    space = store.manifest.space
    wanted = store.geometry()
    own = new.geometry
    sides = tuple(new.space.values()) if own.coords is None and wanted.coords is None else (new.node_count,)
    both = f"{new.origins[0]} and {store.folder}"
    if sides != space:
        sizes = " against ".join(" x ".join(map(str, one)) for one in (sides, space))
        remedy = "Check --axes and --coords" if math.prod(sides) == math.prod(space) else "Interpolate it to that mesh"
        raise HpcLdmError(f"{both} differ in their space: {sizes} nodes. {remedy}.")
    if own.coords is None and own.extent is None:
        if wanted.coords is not None:
            log.warning("No --coords were given, so the nodes are taken as those of %s, in its order.", store.folder)
        return replace(new, geometry=wanted)
    if own.coords is not None and wanted.coords is not None:
        if are_same_nodes(own.coords, wanted.coords):
            return replace(new, geometry=wanted)
        if (places := order_of(wanted, own)) is not None:
            return new.at_nodes(places, wanted)
    elif own.coords is None and wanted.coords is None and (wanted.extent is None or are_same_extents(own, wanted)):
        return replace(new, geometry=wanted)
    raise HpcLdmError(
        f"{both} differ in where their nodes lie. Give the --coords that the dataset was made with, or interpolate "
        "the run to its nodes."
    )


def _in_the_same_time(new: LazyTrajectories, store: DatasetStore) -> LazyTrajectories:
    t = store.times(store.manifest.shards[0].trajectories[0])
    if new.times is None:
        if not np.array_equal(t, np.arange(len(t))):
            raise HpcLdmError(
                f"{new.origins[0]} has no times, but those of {store.folder} go from {t[0]:.10g} to {t[-1]:.10g}. "
                "Give them with --times."
            )
        return new
    stored = re.fullmatch(r"(.+?)(?: \((\w+)\))?", store.manifest.provenance.get("time in", ""))
    if not (stored and new.time_unit):
        return new
    unit = TimeUnit(stored[1], stored[2] or "standard")
    return replace(new, times=[new.time_unit.converted(t, unit, new.origins[0]) for t in new.times], time_unit=unit)
