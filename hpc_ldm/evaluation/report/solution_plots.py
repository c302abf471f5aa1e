"""The figures of the examples: the solver's solution beside the model's."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

from hpc_ldm.data.subsets import evenly_spaced
from hpc_ldm.evaluation.domain import Domain
from hpc_ldm.evaluation.field_values import field_values
from hpc_ldm.evaluation.indicators import relative_error
from hpc_ldm.evaluation.report.canvas import (
    DIFFERENCE_COLOURS,
    SOLUTION_COLOURS,
    as_text,
    bounded,
    error_axes,
    mark_ends,
    numbers,
    panels,
    wrapped_panels,
)
from hpc_ldm.evaluation.report.examples import MOST_DRAWN, Example
from hpc_ldm.evaluation.report.sections import Section
from hpc_ldm.model.spec import InputRange


def _comparison(field: str, u: np.ndarray, estimate: np.ndarray) -> list[tuple[str, np.ndarray, dict[str, Any]]]:
    """Returns the title, the values and the colours of three panels."""
    difference = bounded(estimate - u)
    reach = float(np.abs(difference).filled(0).max()) or 1.0
    shared = {"vmin": u.min(), "vmax": u.max(), "cmap": SOLUTION_COLOURS}
    return [
        (f"the solver's {as_text(field)}", u, shared),
        ("the model's", bounded(estimate), shared),
        ("model \N{MINUS SIGN} solver", difference, {"vmin": -reach, "vmax": reach, "cmap": DIFFERENCE_COLOURS}),
    ]


def line_figure(example: Example, domain: Domain, fields: Sequence[str], ends: Sequence[float]) -> Figure:
    """Draws a 1D run over space and time, with its latent state."""
    (axis,) = domain.axes
    t = example.truth.t
    figure, grid = panels(len(fields), 4, (3.0, 2.7))
    for index, (field, row) in enumerate(zip(fields, grid, strict=True)):
        pictures = _comparison(field, example.truth.u[..., index], example.prediction[..., index])
        for axes, (title, values, colours) in zip(row, pictures, strict=False):
            figure.colorbar(_over_time(axes, domain.points[:, axis], t, values, ends, colours), ax=axes)
            axes.set(title=title, xlabel=domain.name(axis))
        latent = bounded(_latent_picture(example.latent, index))
        figure.colorbar(_over_time(row[3], np.arange(latent[0].size), t, latent, ends, {"cmap": "cividis"}), ax=row[3])
        row[3].set(title="the latent state", xlabel="entry")
        row[3].locator_params(axis="x", integer=True)
    return figure


def _latent_picture(latent: np.ndarray, field: int) -> np.ndarray:
    """Picks a field's channel. A latent grid of one point has its channels side by side instead."""
    is_point = latent[0, ..., 0].size == 1
    return latent.reshape(len(latent), -1) if is_point else latent[..., min(field, latent.shape[-1] - 1)]


def _over_time(
    axes: Axes, places: np.ndarray, t: np.ndarray, values: np.ndarray, ends: Sequence[float], colours: Any
) -> ScalarMappable:
    x, order = np.unique(places, return_index=True)
    drawn = evenly_spaced(len(x), MOST_DRAWN)
    picture = axes.pcolormesh(x[drawn], t, values.reshape(len(t), -1)[:, order[drawn]], shading="nearest", **colours)
    for end, line in zip(ends, ("-", ":"), strict=False):
        axes.axhline(end, color="#9aa3b0", linestyle=line, linewidth=1)
    axes.set_ylabel("time")
    axes.locator_params(axis="x", nbins=5)
    return picture


def still_figure(example: Example, domain: Domain, section: Section, field: str) -> Figure:
    """Draws one snapshot of the first field. It stands in for the viewer where a page may run no script."""
    u, estimate = (
        section.values(snapshots[example.frame, ..., 0].reshape(1, -1))[0]
        for snapshots in (example.truth.u, example.prediction)
    )
    mesh = Triangulation(section.points[:, 0], section.points[:, 1], section.triangles)
    figure, (row,) = panels(1, 3, (3.6, 3.0))
    for axes, (title, values, colours) in zip(row, _comparison(field, u, estimate), strict=True):
        shading = {"facecolors": values} if section.is_flat else {"shading": "gouraud"}
        picture = axes.tripcolor(mesh, *([] if section.is_flat else [values]), **shading, **colours)
        axes.set(title=title, xlabel=domain.name(section.axes[0]), ylabel=domain.name(section.axes[1]))
        axes.margins(0)
        figure.colorbar(picture, ax=axes)
    return figure


def course_figure(examples: Sequence[Example], domain: Domain, fields: Sequence[str], ends: Sequence[float]) -> Figure:
    """Draws the relative error over time, and each field's largest and mean value."""
    figure, (first, *others) = wrapped_panels(1 + 2 * len(fields))
    for index, example in enumerate(examples):
        one = example.truth
        colour = f"C{index}"
        errors = relative_error(one.u, example.prediction).filled(np.nan)
        first.plot(one.t, numbers(errors), color=colour, label=as_text(example.label))
        true, predicted = (field_values(u, domain.rules[0]) for u in (one.u, example.prediction))
        for axes, (field, value) in zip(
            others, ((i, value) for i in range(len(fields)) for value in true), strict=True
        ):
            axes.plot(one.t, true[value][:, field], color=colour, linewidth=3, alpha=0.35)
            axes.plot(one.t, bounded(predicted[value][:, field]), "--", color=colour, linewidth=1.2)
            axes.set(xlabel="time", ylabel=f"{value} {as_text(fields[field])}")
    error_axes(first, "time", "relative error")
    first.plot([], [], color="k", linewidth=3, alpha=0.35, label="solver")
    first.plot([], [], "k--", linewidth=1.2, label="model")
    for axes in (first, *others):
        mark_ends(axes, ends)
    figure.legend(*first.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def input_figure(inputs: Sequence[InputRange], examples: Sequence[Example]) -> Figure:
    """Draws the examples' signals, over the ranges that training saw."""
    figure, each = wrapped_panels(len(inputs))
    for index, (axes, one) in enumerate(zip(each, inputs, strict=True)):
        axes.axhspan(one.low, one.high, color="#eef1f5", label="training range")
        for example in examples:
            signal = example.truth.signal
            assert signal
            axes.plot(signal.t, signal.values[:, index], label=as_text(example.label))
        axes.set(xlabel="time", ylabel=as_text(one.name))
    figure.legend(*each[0].get_legend_handles_labels(), loc="outside lower center", ncols=min(4, len(each) + 1))
    return figure
