"""One term's effect on one axes: as curves, as dots or as a surface."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_staq.results.plots import style
from pymc_staq.terms.base import Numeric, Term, Values

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_MARKS, MOST_BANDS = 1500, 5
TOO_FAR = 0.1
"""A surface is blank further than this from every row, where each covariate's range counts as 1."""
DIVERGING = "PuOr_r"


class Layer(NamedTuple):
    """One level's rows of an effect's table, and how to draw them."""

    tau: float
    table: pd.DataFrame
    colour: Any
    dropped: bool = False
    """Whether none of the parts is selected."""

    @property
    def line(self) -> dict[str, Any]:
        return {"color": self.colour, "linestyle": "--" if self.dropped else "-", "label": f"τ = {self.tau}"}


def observed(term: Term, frame: pd.DataFrame) -> Values:
    """The covariates' values on the rows where the term acts."""
    values = term.read(frame)
    if len(term.shown) == len(term.covariates):
        return values
    rows = np.flatnonzero(np.diff(term.basis(values).indptr) > 0)
    return [x[rows] for x in values]


def _thinned(values: Values) -> Values:
    rows = np.argsort(values[0])[style.spaced(len(values[0]), MOST_MARKS)]
    return [x[rows] for x in values]


def clock(values: Any) -> np.ndarray:
    """Times as their own zone's clock shows them, since Matplotlib would show UTC."""
    index = pd.Index(values)
    return (index.tz_localize(None) if isinstance(index, pd.DatetimeIndex) else index).to_numpy()


def curves(ax: "Axes", x: Any, layers: Sequence[Layer], most_bands: int = MOST_BANDS) -> None:
    """A line for each level. Of many levels only the outer and middle ones get a band, or they would be a blur."""
    x = clock(x)
    banded = style.spaced(len(layers), most_bands if len(layers) <= most_bands else 3)
    for i, layer in enumerate(layers):
        if i in banded:
            alpha = 0.22 if len(layers) == 1 else 0.15
            ax.fill_between(x, layer.table["lower"], layer.table["upper"], color=layer.colour, alpha=alpha, linewidth=0)
        ax.plot(x, layer.table["mean"], linewidth=1.5 if i in banded else 0.9, **layer.line)
    ax.set_xlim(x.min(), x.max())
    style.label_numbers(ax, x.dtype.kind == "M")


def rug(ax: "Axes", covariate: Numeric, seen: Values) -> None:
    marks = clock(covariate.decode(_thinned(seen)[0]))
    ax.vlines(marks, 0, 0.04, transform=ax.get_xaxis_transform(), color="black", alpha=0.25, linewidth=0.5)


def dots(ax: "Axes", levels: Sequence[object], layers: Sequence[Layer], has_rows: np.ndarray) -> np.ndarray:
    """A dot and an interval for each of a factor's levels. Many are ranked, and not named. Return their places."""
    many, place = len(levels) > style.MOST_LABELS, np.arange(len(levels))
    if many:
        place = np.argsort(np.argsort(np.mean([layer.table["mean"] for layer in layers], axis=0), kind="stable"))
    else:
        style.label_levels(ax, levels)
    width = min(1.5, 120 / len(levels) / len(layers))
    for i, layer in enumerate(layers):
        at, table = place + 0.6 * ((i + 0.5) / len(layers) - 0.5), layer.table
        ax.vlines(at, table["lower"], table["upper"], color=layer.colour, alpha=0.45, linewidth=width)
        size, face = 2 if many else 4, "white" if layer.dropped else layer.colour
        marks: dict[str, Any] = layer.line | {"linestyle": "", "marker": "o", "ms": size, "mfc": face}
        ax.plot(at[has_rows], table["mean"][has_rows], **marks)
        if not has_rows.all():
            colour = style.VERMILION if len(layers) == 1 else layer.colour
            (crosses,) = ax.plot(at[~has_rows], table["mean"][~has_rows], "x", color=colour, ms=size)
            ax.legend([crosses], ["without rows"], loc="upper left", fontsize=7, frameon=False, handletextpad=0)
    return place


def near_data(term: Term, seen: Values) -> np.ndarray:
    """For each point of a surface's grid, whether some row is near it."""
    from scipy.spatial import KDTree

    def scaled(values: Values) -> np.ndarray:
        return np.transpose([own.scaled(x) for own, x in zip(term.bounded, values, strict=True)])

    return KDTree(np.unique(scaled(seen).round(3), axis=0)).query(scaled(term.grid()))[0] <= TOO_FAR


def surface(ax: "Axes", term: Term, layers: Sequence[Layer], seen: Values, near: np.ndarray, limit: float) -> Any:
    """Filled contours, hatched where the band excludes zero; or contour lines, if there are several levels."""
    from matplotlib import ticker

    side, filled = math.isqrt(len(near)), None
    x, z = (clock(layers[0].table.iloc[:, i]).reshape(side, side) for i in (1, 2))
    for layer in (layers[i] for i in style.spaced(len(layers), 3)):
        mean, lower, upper = (
            np.ma.array(layer.table[name], mask=~near).reshape(side, side) for name in ("mean", "lower", "upper")
        )
        if len(layers) > 1:
            heights = ticker.MaxNLocator(12).tick_values(-limit, limit)
            heights = heights[(np.abs(heights) > 1e-9 * limit) & (heights > mean.min()) & (heights < mean.max())]
            if len(heights):
                dashes = ":" if layer.dropped else "-"
                lines = ax.contour(x, z, mean, heights, colors=[layer.colour], linewidths=0.9, linestyles=dashes)
                ax.clabel(lines, fontsize=6.5)
            continue
        heights = ticker.MaxNLocator(14).tick_values(-limit, limit)
        filled = ax.contourf(x, z, mean, levels=heights, cmap=DIVERGING)
        if (clear := np.maximum(lower, -upper)).max() > 0:
            ax.contourf(x, z, clear, levels=[0, clear.max()], colors="none", hatches=["//"]).set(hatch_linewidth=0.3)
    points = (clock(own.decode(values)) for own, values in zip(term.shown, _thinned(seen), strict=True))
    ax.plot(*points, "k.", ms=1, alpha=0.25 if len(layers) == 1 else 0.12)
    for name, covariate in zip("xy", term.bounded, strict=True):
        style.label_numbers(ax, covariate.is_date, name)
    return filled
