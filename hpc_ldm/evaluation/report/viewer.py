"""What viewer.js draws: the sections, and the examples' values on them, packed for the page."""

import base64
import zlib
from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.ticker import MaxNLocator

from hpc_ldm.data.subsets import evenly_spaced
from hpc_ldm.evaluation.domain import Domain
from hpc_ldm.evaluation.report.canvas import DIFFERENCE_COLOURS, SOLUTION_COLOURS, bounded
from hpc_ldm.evaluation.report.examples import Example
from hpc_ldm.evaluation.report.sections import Section

_MOST_VALUES = 2**23  # Beyond these, the examples get fewer frames.
_FEWEST_FRAMES = 3
_NOT_FINITE = 255  # A value is one byte: this code, or one of those below it, which divide its frame's range.


def viewer_data(
    domain: Domain, sections: Sequence[Section], fields: Sequence[str], examples: Sequence[Example], last_time: float
) -> dict[str, Any]:
    values = sum(len(section.nodes) for section in sections) * len(fields) * len(examples)
    frames = max(_FEWEST_FRAMES, _MOST_VALUES // values)
    return {
        "fields": list(fields),
        "lastTrainedTime": last_time,
        "notFinite": _NOT_FINITE,
        "colours": {"solution": _colours(SOLUTION_COLOURS), "difference": _colours(DIFFERENCE_COLOURS)},
        "firstSection": first_section(sections),
        "sections": [_section(domain, section) for section in sections],
        "runs": [_run(example, sections, frames) for example in examples],
    }


def first_section(sections: Sequence[Section]) -> int:
    """Picks the middle one of those in the first plane."""
    return sum(section.axes == sections[0].axes for section in sections) // 2


def _section(domain: Domain, section: Section) -> dict[str, Any]:
    """The vertices are shares of the box, since float32 would lose a small domain that is far from the origin."""
    places = np.r_[section.points, domain.points[:, section.axes]]
    low = places.min(0)
    high = places.max(0)
    return {
        "label": section.label,
        "axes": [
            {"name": domain.name(axis), "low": first, "high": last, "ticks": _ticks(first, last)}
            for axis, first, last in zip(section.axes, low.tolist(), high.tolist(), strict=True)
        ],
        "points": _packed((section.points - low) / (high - low), "<f4"),
        "triangles": _packed(section.triangles, "<u4"),
        "cells": None if section.cells is None else _packed(section.cells, "<u4"),
        "isFlat": section.is_flat,
        "values": len(section.nodes),
    }


def _ticks(low: float, high: float) -> list[float]:
    slack = 1e-9 * (high - low)
    ticks = MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high)
    return [float(tick) for tick in ticks if low - slack <= tick <= high + slack]


def _run(example: Example, sections: Sequence[Section], most_frames: int) -> dict[str, Any]:
    frames = np.union1d(evenly_spaced(len(example.truth.t), most_frames), [example.frame])
    fields = []
    for field in range(example.prediction.shape[-1]):
        solver, model = (
            np.concatenate([section.values(u[frames, ..., field].reshape(len(frames), -1)) for section in sections], 1)
            for u in (example.truth.u, example.prediction)
        )
        fields.append({"solver": _quantised(solver), "difference": _quantised(model - solver)})
    return {
        "title": example.title,
        "t": example.truth.t[frames].tolist(),
        "frame": int(np.searchsorted(frames, example.frame)),
        "fields": fields,
    }


def _quantised(values: np.ndarray) -> dict[str, Any]:
    """Takes (frame, value). Each frame has its own range, so that a solution that fades keeps its detail."""
    finite = bounded(values)
    low = finite.min(1).filled(0)
    high = finite.max(1).filled(0)
    shares = (finite - low[:, None]) / np.where(high > low, high - low, 1)[:, None]
    codes = np.ma.round(shares * (_NOT_FINITE - 1)).filled(_NOT_FINITE)
    return {"low": low.tolist(), "high": high.tolist(), "codes": _packed(codes, "u1")}


def _colours(name: str) -> list[list[int]]:
    return mpl.colormaps[name](np.arange(256), bytes=True)[:, :3].tolist()


def _packed(values: np.ndarray, dtype: str) -> str:
    return base64.b64encode(zlib.compress(values.astype(dtype).tobytes())).decode()
