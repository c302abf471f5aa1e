"""The full-order solution, the surrogate, the error and the latent state, side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

from hpc_ldm.data.geometry import Geometry, spanning
from hpc_ldm.data.splits import spread_snapshots
from hpc_ldm.data.topology import POLYGON, Topology
from hpc_ldm.data.trajectory import Excerpt
from hpc_ldm.evaluation.indicators import pointwise_error
from hpc_ldm.evaluation.numpy_model import NumpyModel
from hpc_ldm.evaluation.report.canvas import as_text, describe_point, panels, split_colour
from hpc_ldm.model.spec import InputRange

_MOST_FIELDS = 4
_MOST_DRAWN = 512  # A panel has fewer pixels along a side, and each value that is drawn costs hundreds of bytes.
_DOTS_AREA = 18_000  # This is about the area of a panel, in square points.


def solution_figure(numpy_model: NumpyModel, mesh: Geometry, split: str, one: Excerpt, ends: Sequence[float]) -> Figure:
    """A line over all times. Otherwise the last snapshot, unless that has all but faded."""
    spec = numpy_model.model.spec
    coords = None if mesh.coords is None else spanning(mesh.coords)
    is_line = (len(spec.space) if coords is None else coords.shape[1]) == 1
    sizes = one.u.reshape(len(one.t), -1, one.u.shape[-1]).std(1)
    last = np.flatnonzero((sizes >= 0.5 * np.median(sizes, 0)).all(1)).max(initial=0)
    times = spread_snapshots(len(one.t), _MOST_DRAWN) if is_line else np.array([last])
    truth = one.u[times]
    latent = numpy_model.latent_path(one)[times]
    predicted = numpy_model.decode(latent)
    fields = spec.fields[:_MOST_FIELDS]
    figure, grid = panels(len(fields), 4, (3.0, 2.7))
    for index, (field, row) in enumerate(zip(fields, grid, strict=True)):
        u = truth[..., index]
        estimate = predicted[..., index]
        shared = {"vmin": u.min(), "vmax": u.max(), "cmap": "viridis"}
        pictures = (
            (f"full-order {as_text(field.name)}", u, coords, shared),
            ("surrogate", estimate, coords, shared),
            ("|difference| / norm", pointwise_error(u, estimate), coords, {"cmap": "magma"}),
            ("latent state", _latent_picture(latent, index), None, {"cmap": "cividis"}),
        )
        for axes, (title, values, nodes, colours) in zip(row, pictures, strict=True):
            values = np.ma.masked_invalid(values)
            if is_line:
                picture = _over_time(axes, values, nodes, one.t[times], ends, colours)
            elif nodes is None:
                picture = _on_grid(axes, values[0], colours)
            else:
                picture = _on_mesh(axes, values[0], nodes, None if mesh.is_in_cells else mesh.typed_cells(), colours)
            axes.set_title(title)
            figure.colorbar(picture, ax=axes)
    names = (parameter.name for parameter in spec.parameters)
    moment = "" if is_line else f", at time {one.t[last]:.6g}"
    if not is_line and one.t[last] > spec.last_time:
        moment += ", beyond the trained times"
    figure.suptitle(describe_point(split, names, one.mu) + moment, fontsize=11)
    return figure


def _latent_picture(latent: np.ndarray, field: int) -> np.ndarray:
    """Picks a field's channel. A latent grid of one point has its channels side by side instead."""
    is_point = latent[0, ..., 0].size == 1
    return latent.reshape(len(latent), -1) if is_point else latent[..., min(field, latent.shape[-1] - 1)]


def input_figure(inputs: Sequence[InputRange], shown: Mapping[str, Excerpt]) -> Figure:
    """Draws the signals of the trajectories that are shown, over the ranges that training saw."""
    figure, (row,) = panels(1, min(len(inputs), _MOST_FIELDS), (4.0, 2.7))
    for index, (axes, one) in enumerate(zip(row, inputs, strict=False)):
        axes.axhspan(one.low, one.high, color="#eef1f5", label="training range")
        for split, run in shown.items():
            assert run.signal
            axes.plot(run.signal.t, run.signal.values[:, index], color=split_colour(split), label=as_text(split))
        axes.set(xlabel="time", ylabel=as_text(one.name))
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=1 + len(shown))
    return figure


def _over_time(
    axes: Axes, values: np.ndarray, nodes: np.ndarray | None, t: np.ndarray, ends: Sequence[float], colours: Any
) -> ScalarMappable:
    x, order = np.unique(np.arange(values[0].size) if nodes is None else nodes, return_index=True)
    drawn = spread_snapshots(len(x), _MOST_DRAWN)
    picture = axes.pcolormesh(x[drawn], t, values.reshape(len(t), -1)[:, order[drawn]], shading="nearest", **colours)
    for end, line in zip(ends, ("-", ":"), strict=False):
        axes.axhline(end, color="w", linestyle=line, linewidth=1)
    axes.set(xlabel="grid point" if nodes is None else "x", ylabel="time")
    axes.locator_params(axis="x", integer=nodes is None, nbins=5)
    return picture


def _on_grid(axes: Axes, values: np.ndarray, colours: Any) -> ScalarMappable:
    """A volume is cut through the middle of its last axis, and a latent state of one side is a strip."""
    plane = values[..., values.shape[-1] // 2] if values.ndim == 3 else values.reshape(len(values), -1)
    axes.set(xlabel="grid point in x", ylabel="grid point in y")
    axes.locator_params(integer=True, nbins=5)
    return axes.imshow(plane.T, origin="lower", aspect="auto", **colours)


def _on_mesh(axes: Axes, values: np.ndarray, nodes: np.ndarray, cells: Topology | None, colours: Any) -> ScalarMappable:
    """Without cells to fill, a dot for each node leaves the holes open. A volume shows its middle layer."""
    axes.set(xlabel="x", ylabel="y")
    if nodes.shape[1] == 2 and cells and POLYGON not in cells.types and len(triangles := cells.triangles()):
        return axes.tripcolor(Triangulation(nodes[:, 0], nodes[:, 1], triangles), values, shading="gouraud", **colours)
    if nodes.shape[1] == 3:
        layer = np.argsort(np.abs(nodes[:, 2] - np.median(nodes[:, 2])))[: round(len(nodes) ** (2 / 3))]
        nodes = nodes[layer]
        values = values[layer]
    return axes.scatter(nodes[:, 0], nodes[:, 1], _DOTS_AREA / len(nodes), values, marker="s", linewidths=0, **colours)
