"""What all figures share."""

import base64
import io
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

_SPLIT_COLOURS = {"train": "#6b7280", "val": "#009e73", "interp": "#0072b2", "extrap": "#d55e00"}
_LARGEST_DRAWN = 1e100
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


def as_text(name: str) -> str:
    """Escapes a user's name, in which matplotlib would read $...$ as a formula."""
    return name.replace("$", r"\$")


def describe_point(split: str, names: Iterable[str], mu: Iterable[float]) -> str:
    values = [f"{name} = {value:.3g}" for name, value in zip(names, mu, strict=True)]
    shown = values if len(values) <= 3 else [*values[:3], "..."]
    return as_text(f"{split}: {', '.join(shown)}" if shown else split)


def split_colour(split: str) -> str:
    return _SPLIT_COLOURS.get(split, "#cc79a7")


def numbers(values: Iterable[Any]) -> np.ndarray:
    """Prepares values for a logarithmic axis, on which nulls, zeros and infinities become gaps."""
    array = np.array(list(values), float)
    return np.where((array > 0) & (array < _LARGEST_DRAWN), array, np.nan)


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
