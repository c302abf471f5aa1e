"""The figures that are drawn from metrics.json and the training record."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from hpc_ldm.evaluation.report.canvas import as_text, describe_point, error_axes, numbers, panels, split_colour
from hpc_ldm.evaluation.report.text_tables import INTERVALS
from hpc_ldm.model.spec import ParameterRange
from hpc_ldm.model.storage.model_file import Validation

_MOST_PARAMETERS = 3
_TITLE_WIDTH = 50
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


def _title(split: str, names: Sequence[str], study: dict[str, Any]) -> str:
    text = describe_point(split, names, study["mu"])
    return text if len(text) < _TITLE_WIDTH else text.replace(", ", ",\n", 1)


def continuity(studies: dict[str, Any], names: Sequence[str]) -> Figure:
    figure, (row,) = panels(1, len(studies))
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
        axes.set(xscale="log", title=_title(split, names, study))
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=min(5, 2 * len(row) + 1))
    return figure


def stability(studies: dict[str, Any], names: Sequence[str], ends: Sequence[float]) -> Figure:
    figure, (row,) = panels(1, len(studies))
    for axes, (split, study) in zip(row, studies.items(), strict=True):
        colours = mpl.colormaps["plasma"](np.linspace(0, 0.8, len(study["curves"])))
        for colour, (level, errors) in zip(colours, study["curves"].items(), strict=True):
            axes.plot(study["t"], numbers(errors), color=colour, label=f"{float(level):.0%} noise")
        for end, name, line in zip(ends, ("T1", "T2"), ("-", ":"), strict=False):
            axes.axvline(end, color="k", linestyle=line, linewidth=1, label=name)
        error_axes(axes, "time", "relative error")
        axes.set_title(_title(split, names, study))
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=3 * len(row) + 1)
    return figure


def estimates(studies: dict[str, Any]) -> Figure:
    figure, (row,) = panels(1, len(studies))
    for axes, (split, study) in zip(row, studies.items(), strict=True):
        for name, pairs in study["pairs"].items():
            true, estimated = (numbers(column) for column in zip(*pairs, strict=True))
            axes.plot(true, estimated, ".", color=_INTERVAL_COLOURS[name], markersize=3, label=INTERVALS[name])
        error_axes(axes, "true relative error", "estimated error")
        ends = np.r_[axes.dataLim.minposx, axes.dataLim.x1]
        ends = ends if 0 < ends[0] <= ends[1] < np.inf else np.array([0.1, 1])
        axes.plot(ends, ends, "k-", linewidth=1, label="equal")
        axes.set(xscale="log", title=f"{as_text(split)}: {study['coverage'].get('all', 1):.0%} covered")
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def parameter_space(trajectories: dict[str, list[Any]], parameters: Sequence[ParameterRange]) -> Figure:
    points = {
        split: (np.array([one["mu"] for one in listed]), numbers(one["mean"] for one in listed))
        for split, listed in trajectories.items()
        if listed
    }
    return _along_one(points, parameters[0]) if len(parameters) == 1 else _over_pairs(points, parameters)


def _along_one(points: dict[str, tuple[np.ndarray, np.ndarray]], parameter: ParameterRange) -> Figure:
    figure, ((axes,),) = panels(1, 1, (7.5, 3.3))
    axes.axvspan(parameter.low, parameter.high, color="#eef1f5", label="training range")
    for split, (mu, errors) in points.items():
        axes.plot(mu[:, 0], errors, ".", color=split_colour(split), label=as_text(split))
    error_axes(axes, as_text(parameter.name), "mean relative error")
    axes.set_xscale("log" if parameter.scale == "log" else "linear")
    figure.legend(loc="outside right center")
    return figure


def _over_pairs(points: dict[str, tuple[np.ndarray, np.ndarray]], parameters: Sequence[ParameterRange]) -> Figure:
    pairs = list(combinations(range(min(len(parameters), _MOST_PARAMETERS)), 2))
    figure, (row,) = panels(1, len(pairs), (3.6 + 2.4 / len(pairs) ** 2, 3.7))
    everything = np.concatenate([[np.nan], *(errors for _, errors in points.values())])
    shown = everything[np.isfinite(everything)]
    colours = mpl.cm.ScalarMappable(LogNorm(shown.min() * 0.9, shown.max() * 1.1) if len(shown) else LogNorm(0.1, 1))
    for axes, (i, j) in zip(row, pairs, strict=True):
        x = parameters[i]
        y = parameters[j]
        box = Rectangle((x.low, y.low), x.high - x.low, y.high - y.low, color="#e3e8ef", label="training range")
        axes.add_patch(box)
        for index, (split, (mu, errors)) in enumerate(points.items()):
            order = np.argsort(errors)  # The worst are drawn on top.
            marker = _MARKERS[index % len(_MARKERS)]
            axes.scatter(mu[order, i], mu[order, j], 22, colours.to_rgba(errors[order]), marker=marker)
            axes.plot([], [], marker, color="k", markersize=4, label=as_text(split))
        axes.set(xlabel=as_text(x.name), ylabel=as_text(y.name))
        axes.use_sticky_edges = False
    figure.colorbar(colours, ax=row, label="mean relative error")
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure
