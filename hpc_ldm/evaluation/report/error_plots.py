"""The figures that are drawn from metrics.json and the training record."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from hpc_ldm.evaluation.report.canvas import (
    as_text,
    error_axes,
    mark_ends,
    numbers,
    panels,
    split_colour,
    wrapped_panels,
)
from hpc_ldm.evaluation.wording import INTERVALS
from hpc_ldm.model.spec import ParameterRange
from hpc_ldm.model.storage.model_file import Validation

MOST_PAIRED = 5  # More parameters have too many pairs to draw.
_MARKERS = "osD^vP"
_INTERVAL_COLOURS = {"train": "#0072b2", "validation": "#009e73", "extrapolation": "#d55e00"}


def training_curves(history: Sequence[Validation]) -> Figure:
    figure, ((axes,),) = panels(1, 1, (6.4, 3.3))
    steps = [entry.step for entry in history]
    axes.plot(steps, numbers(entry.loss for entry in history), ".-", color=split_colour("train"), label="training loss")
    axes.plot(
        steps, numbers(entry.error for entry in history), ".-", color=split_colour("val"), label="validation error"
    )
    error_axes(axes, "optimiser step", "loss or relative error")
    axes.legend()
    return figure


def continuity(studies: dict[str, Any]) -> Figure:
    figure, row = wrapped_panels(len(studies))
    for axes, (split, study) in zip(row, studies.items(), strict=True):
        steps = numbers(entry["step"] for entry in study["steps"])
        for key, label, line, colour in (
            ("largest", "over all times", "o-", "#d55e00"),
            ("largest_at_training_times", "over the training times", "s-", "#0072b2"),
            ("integrator", "of the integrator alone", ".-", "#6b7280"),
        ):
            errors = numbers(entry[key] for entry in study["steps"])
            axes.plot(steps, errors, line, color=colour, markersize=4, label=label)
        middle = len(steps) // 2
        order = study["order"]
        guide = slice(max(0, middle - 2), middle + 2)
        axes.plot(
            steps[guide], errors[middle] / 4 * (steps[guide] / steps[middle]) ** order, "k--", label=f"order {order}"
        )
        axes.axvline(study["training_step"], color="k", linestyle=":", linewidth=1, label="training step")
        error_axes(axes, "integration step", "largest relative error")
        axes.set(xscale="log", title=as_text(split))
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def stability(studies: dict[str, Any], ends: Sequence[float]) -> Figure:
    figure, row = wrapped_panels(len(studies))
    for axes, (split, study) in zip(row, studies.items(), strict=True):
        colours = mpl.colormaps["plasma"](np.linspace(0, 0.8, len(study["curves"])))
        for colour, (level, errors) in zip(colours, study["curves"].items(), strict=True):
            axes.plot(study["t"], numbers(errors), color=colour, label=f"{float(level):.0%} noise")
        mark_ends(axes, ends)
        error_axes(axes, "time", "relative error")
        axes.set_title(as_text(split))
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def estimates(studies: dict[str, Any]) -> Figure:
    figure, row = wrapped_panels(len(studies))
    for axes, (split, study) in zip(row, studies.items(), strict=True):
        for name, pairs in study["pairs"].items():
            true, estimated = (numbers(column) for column in zip(*pairs, strict=True))
            axes.plot(true, estimated, ".", color=_INTERVAL_COLOURS[name], markersize=3, label=INTERVALS[name])
        error_axes(axes, "true relative error", "estimated error")
        ends = np.r_[axes.dataLim.minposx, axes.dataLim.x1]
        ends = ends if 0 < ends[0] <= ends[1] < np.inf else np.array([0.1, 1])
        axes.plot(ends, ends, "k-", linewidth=1, label="equal")
        axes.set(xscale="log", title=f"{as_text(split)}: {study['coverage'].get('all', 1):.0%} covered")
        axes.tick_params(axis="x", which="minor", labelbottom=False)
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def each_parameter(trajectories: dict[str, list[Any]], parameters: Sequence[ParameterRange]) -> Figure:
    points = _by_split(trajectories)
    figure, each = wrapped_panels(len(parameters))
    for index, (axes, parameter) in enumerate(zip(each, parameters, strict=True)):
        axes.axvspan(parameter.low, parameter.high, color="#eef1f5", label="training range")
        for split, (mu, errors) in points.items():
            axes.plot(mu[:, index], errors, ".", color=split_colour(split), label=as_text(split))
        error_axes(axes, as_text(parameter.name), "mean relative error")
        axes.set_xscale(_scale(parameter))
    figure.legend(*each[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure


def parameter_pairs(trajectories: dict[str, list[Any]], parameters: Sequence[ParameterRange]) -> Figure:
    points = _by_split(trajectories)
    pairs = list(combinations(range(len(parameters)), 2))
    figure, each = wrapped_panels(len(pairs))
    everything = np.concatenate([[np.nan], *(errors for _, errors in points.values())])
    shown = everything[np.isfinite(everything)]
    colours = mpl.cm.ScalarMappable(LogNorm(shown.min() * 0.9, shown.max() * 1.1) if len(shown) else LogNorm(0.1, 1))
    for axes, (i, j) in zip(each, pairs, strict=True):
        x = parameters[i]
        y = parameters[j]
        box = Rectangle((x.low, y.low), x.high - x.low, y.high - y.low, color="#e3e8ef", label="training range")
        axes.add_patch(box)
        for index, (split, (mu, errors)) in enumerate(points.items()):
            order = np.argsort(errors)  # The worst are drawn on top.
            marker = _MARKERS[index % len(_MARKERS)]
            axes.scatter(mu[order, i], mu[order, j], 22, colours.to_rgba(errors[order]), marker=marker)
            axes.plot([], [], marker, color="k", markersize=4, label=as_text(split))
        axes.set(xlabel=as_text(x.name), ylabel=as_text(y.name), xscale=_scale(x), yscale=_scale(y))
        axes.use_sticky_edges = False
    figure.colorbar(colours, ax=each, label="mean relative error", aspect=30)
    figure.legend(*each[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure


def _by_split(trajectories: dict[str, list[Any]]) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Maps each split to its runs' parameters and mean errors."""
    return {
        split: (np.array([one["mu"] for one in listed]), numbers(one["mean"] for one in listed))
        for split, listed in trajectories.items()
        if listed
    }


def _scale(parameter: ParameterRange) -> str:
    """A logarithmic axis of under a decade has crowded labels, or none."""
    return "log" if parameter.scale == "log" and parameter.high >= 10 * parameter.low else "linear"
