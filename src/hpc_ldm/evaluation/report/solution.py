"""The full-order solution, the surrogate, the error and the latent state, side by side."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from hpc_ldm.data.trajectory import Trajectory
from hpc_ldm.evaluation.indicators import pointwise_error
from hpc_ldm.evaluation.probe import Probe
from hpc_ldm.evaluation.report.canvas import as_text, describe_point, panels

_MOST_FIELDS = 4


def side_by_side(probe: Probe, split: str, one: Trajectory, ends: Sequence[float]) -> Figure:
    """A line over all times, or a plane at the last. A volume is cut through the middle of its last axis."""
    description = probe.network.description
    is_line = len(description.space) == 1
    times = np.s_[:] if is_line else np.s_[-1:]
    truth, latent = one.u[times], probe.path(one.u[0], one.t, one.mu)[times]
    predicted = probe.decode(latent)
    error = pointwise_error(truth, predicted)
    fields = description.fields[:_MOST_FIELDS]
    figure, grid = panels(len(fields), 4, (3.0, 2.7))
    for index, (field, row) in enumerate(zip(fields, grid, strict=True)):
        shared = {"vmin": truth[..., index].min(), "vmax": truth[..., index].max(), "cmap": "viridis"}
        pictures = (
            (f"full-order {as_text(field.name)}", truth, shared),
            ("surrogate", predicted, shared),
            ("|difference| / norm", error, {"cmap": "magma"}),
            ("latent state", latent, {"cmap": "cividis"}),
        )
        for axes, (title, values, colours) in zip(row, pictures, strict=True):
            values = np.ma.masked_invalid(values[..., min(index, values.shape[-1] - 1)])
            if is_line:
                edges = np.concatenate([one.t[:1], (one.t[1:] + one.t[:-1]) / 2, one.t[-1:]])
                picture = axes.pcolormesh(np.arange(values.shape[1] + 1) - 0.5, edges, values, **colours)
                for end, line in zip(ends, ("-", ":"), strict=False):
                    axes.axhline(end, color="w", linestyle=line, linewidth=1)
                axes.set(xlabel="grid point", ylabel="time")
            else:
                plane = values[0] if values.ndim == 3 else values[0, :, :, values.shape[-1] // 2]
                picture = axes.imshow(plane.T, origin="lower", aspect="auto", **colours)
                axes.set(xlabel="grid point in x", ylabel="grid point in y")
            axes.set_title(title)
            axes.locator_params(axis="x" if is_line else "both", integer=True, nbins=5)
            figure.colorbar(picture, ax=axes, format="%.2g")
    names = (parameter.name for parameter in description.parameters)
    figure.suptitle(
        describe_point(split, names, one.mu) + ("" if is_line else f", at time {one.t[-1]:.4g}"), fontsize=11
    )
    return figure
