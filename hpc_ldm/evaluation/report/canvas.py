"""What all figures share."""

import base64
import io
import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

SOLUTION_COLOURS = "viridis"
DIFFERENCE_COLOURS = "RdBu_r"
_SPLIT_COLOURS = {"train": "#6b7280", "val": "#009e73", "interp": "#0072b2", "extrap": "#d55e00"}
_LARGEST_DRAWN = 1e100  # Matplotlib overflows on larger values, which only a diverged model has.
_PANEL_INCHES = (4.8, 3.3)


@contextmanager
def style() -> Iterator[None]:
    """The caller's own matplotlib settings are left as they were."""
    with mpl.rc_context(), warnings.catch_warnings():
        mpl.rcdefaults()
        mpl.rcParams.update({"font.size": 10, "axes.titlesize": 10, "legend.fontsize": 9, "legend.frameon": False})
        # A diverged or exact model has no logarithm to draw, and a name may be in any script.
        warnings.filterwarnings("ignore", "Data has no positive values|Glyph .* missing|.*converting a masked element")
        yield


def panels(rows: int, columns: int, inches: tuple[float, float] = _PANEL_INCHES) -> tuple[Figure, np.ndarray]:
    figure = Figure((inches[0] * columns, inches[1] * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def wrapped_panels(count: int) -> tuple[Figure, list[Axes]]:
    """Lays so many panels out in rows. A lone one is wider, to leave its legend room."""
    columns = min(count, 3 if count in (5, 6, 9) else 4)
    figure, grid = panels(
        math.ceil(count / columns), columns, (max(3.6, 7.2 / columns), 3.0 if count > columns else 3.4)
    )
    for unused in grid.flat[count:]:
        unused.remove()
    return figure, list(grid.flat[:count])


def as_text(name: str) -> str:
    """Escapes a user's name, in which matplotlib would read $...$ as a formula."""
    return name.replace("$", r"\$")


def mark_ends(axes: Axes, ends: Sequence[float]) -> None:
    """Draws T1 and T2 across an axis of time."""
    for end, name, line in zip(ends, ("T1", "T2"), ("-", ":"), strict=False):
        axes.axvline(end, color="k", linestyle=line, linewidth=1, label=name)


def split_colour(split: str) -> str:
    return _SPLIT_COLOURS.get(split, "#cc79a7")


def numbers(values: Iterable[Any]) -> np.ndarray:
    """Prepares values for a logarithmic axis, on which nulls, zeros and infinities become gaps."""
    array = np.array(list(values), float)
    return np.where((array > 0) & (array < _LARGEST_DRAWN), array, np.nan)


def bounded(values: np.ndarray) -> np.ma.MaskedArray:
    """Masks what is too large to draw, or not finite."""
    return np.ma.masked_where(~(np.abs(values.astype(np.float64)) < _LARGEST_DRAWN), values)


def error_axes(axes: Axes, xlabel: str, ylabel: str) -> None:
    if not np.isfinite(axes.dataLim.minposy):
        axes.set_ylim(1e-3, 1)  # Every error is zero or undefined, and matplotlib would find no range.
    axes.set(xlabel=xlabel, ylabel=ylabel, yscale="log")
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def data_url(figure: Figure) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=130, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
