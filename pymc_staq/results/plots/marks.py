"""One term's effect on one axes: as curves, as dots or as a surface."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_staq.data import columns
from pymc_staq.results.plots import style
from pymc_staq.results.questions import ordering
from pymc_staq.terms.base import Term
from pymc_staq.terms.covariates import Numeric, Values, is_present

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

MOST_MARKS = 1500
"""A rug, or the scatter over a surface, shows at most this many rows."""
MOST_BANDS = 5
"""The credible bands of more levels than this would be a blur."""
OUTER_AND_MIDDLE = 3
"""Where not every level can be drawn, these three are."""
TOO_FAR = 0.1
"""A surface is blank further than this from every row, where each covariate's range counts as 1."""

_TICK_UP = 2
"""Matplotlib's code for that marker."""
_DOTS_SPREAD = 0.6
"""The dots of the quantile levels stand side by side within this width, where a factor's levels are 1 apart."""
_ROUNDING_OF_ZERO = 1e-9
"""A contour's height counts as zero below this share of the scale."""


class Layer(NamedTuple):
    """One quantile level's rows of an effect's table, and how to draw them."""

    tau: float
    table: pd.DataFrame
    """It has the columns mean, lower and upper."""
    colour: Any
    unselected: bool = False
    """Whether none of the parts is selected."""

    @property
    def line_options(self) -> dict[str, Any]:
        linestyle = "--" if self.unselected else "-"
        return {"color": self.colour, "linestyle": linestyle, "label": style.level_label(self.tau)}


def observed_values(term: Term, frame: pd.DataFrame) -> Values:
    """The covariates' values on the rows where the term acts: under ``by=``, those where its basis is not empty."""
    values = term.read(frame)
    values = [column[is_present(values)] for column in values]
    if len(term.shown) == 2:
        # A surface is drawn over one cycle, so the rows of later ones are brought back to it.
        for position, covariate in enumerate(term.covariates):
            period = dict(term.cycles).get(covariate)
            if period and isinstance(covariate, Numeric) and covariate.hi - covariate.lo > period:
                values[position] = covariate.lo + (values[position] - covariate.lo) % period
    if len(term.shown) == len(term.covariates):
        return values
    entries_per_row = np.diff(term.basis(values).indptr)
    rows = np.flatnonzero(entries_per_row > 0)
    return [column[rows] for column in values]


def _thinned(values: Values) -> Values:
    """At most `MOST_MARKS` rows, evenly spaced in the order of the first covariate."""
    order = np.argsort(values[0])
    rows = order[style.spaced(len(order), MOST_MARKS)]
    return [column[rows] for column in values]


def on_local_clock(values: Any) -> np.ndarray:
    """The values as an array, with times as their own zone's clock shows them, since Matplotlib would show UTC."""
    index = pd.Index(values)
    if isinstance(index, pd.DatetimeIndex):
        index = index.tz_localize(None)
    return index.to_numpy()


def axis_places(column: pd.Series) -> np.ndarray:
    """Where a quantity's values go on an axis. Durations count in days."""
    return on_local_clock(column) if columns.is_date(column) else columns.numbers(column)


def curves(ax: "Axes", x: Any, layers: Sequence[Layer], most_bands: int = MOST_BANDS, thin: bool = False) -> None:
    """A line for each level. Of more than `most_bands` levels, only the outer and middle ones get a band."""
    x = on_local_clock(x)
    band_count = len(layers) if len(layers) <= most_bands else OUTER_AND_MIDDLE
    with_band = style.spaced(len(layers), band_count)
    band_alpha = 0.22 if len(layers) == 1 else 0.15
    for position, layer in enumerate(layers):
        table = layer.table
        has_band = position in with_band
        if has_band:
            ax.fill_between(x, table["lower"], table["upper"], color=layer.colour, alpha=band_alpha, linewidth=0)
        ax.plot(x, table["mean"], linewidth=1.5 if has_band and not thin else 0.9, **layer.line_options)
    ax.set_xlim(x.min(), x.max())
    style.number_ticks(ax, is_date=x.dtype.kind == "M")


def rug(ax: "Axes", covariate: Numeric, observed: Values) -> None:
    """A tick along the bottom for each observed value of the covariate."""
    x = on_local_clock(covariate.decode(_thinned(observed)[0]))
    # Markers are drawn far faster than as many lines.
    options: dict[str, Any] = {"marker": _TICK_UP, "s": 20, "linewidths": 0.5, "color": "black", "alpha": 0.25}
    ax.scatter(x, np.zeros(len(x)), transform=ax.get_xaxis_transform(), **options)


def dots(ax: "Axes", levels: Sequence[object], layers: Sequence[Layer], has_rows: np.ndarray) -> np.ndarray:
    """A dot and an interval for each of a factor's levels. Many are ranked by their mean, and not named.

    Parameters
    ----------
    levels : sequence
        The factor's levels, in the order of the rows of each layer's table.
    has_rows : array of bool
        For each of them, whether the data have it. One that they lack gets a cross for its dot.

    Returns
    -------
    array of int
        Each level's place along the x axis.
    """
    is_ranked = len(levels) > style.MOST_LABELS
    if is_ranked:
        means = np.mean([layer.table["mean"] for layer in layers], axis=0)
        places = np.argsort(np.argsort(means, kind="stable"))
    else:
        order = ordering.shown_order(levels)
        places = np.argsort(order)
        style.level_ticks(ax, [levels[position] for position in order])

    # In points. The intervals get thinner so that together they take no more than 120.
    line_width = min(1.5, 120 / len(levels) / len(layers))
    dot_size = 2 if is_ranked else 4
    for position, layer in enumerate(layers):
        x = places + _DOTS_SPREAD * ((position + 0.5) / len(layers) - 0.5)
        table = layer.table
        ax.vlines(x, table["lower"], table["upper"], color=layer.colour, alpha=0.45, linewidth=line_width)
        face = "white" if layer.unselected else layer.colour
        options: dict[str, Any] = layer.line_options | {"linestyle": "", "marker": "o", "ms": dot_size, "mfc": face}
        ax.plot(x[has_rows], table["mean"][has_rows], **options)
        if not has_rows.all():
            colour = style.VERMILION if len(layers) == 1 else layer.colour
            (crosses,) = ax.plot(x[~has_rows], table["mean"][~has_rows], "x", color=colour, ms=dot_size)
            ax.legend([crosses], ["without rows"], loc="upper left", fontsize=7, frameon=False, handletextpad=0)
    return places


def _axes_of(surface: Term) -> list[Numeric]:
    return [covariate for covariate in surface.shown if isinstance(covariate, Numeric)]


def near_data(term: Term, observed: Values) -> np.ndarray:
    """For each point of a surface's grid, whether some row is within `TOO_FAR` of it."""

    def in_unit_square(values: Values) -> np.ndarray:
        return np.transpose([(x - axis.min()) / np.ptp(axis) for axis, x in zip(term.grid(), values, strict=True)])

    return is_near(in_unit_square(observed), in_unit_square(term.grid()))


def is_near(rows: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Whether some row is within `TOO_FAR` of each point. Both have a column for each of two axes."""
    from scipy.spatial import KDTree

    # Rounding merges rows that are all but equal, which keeps the tree small.
    distances, _ = KDTree(np.unique(rows.round(3), axis=0)).query(points)
    return distances <= TOO_FAR


def surface(
    ax: "Axes", term: Term, layers: Sequence[Layer], observed: Values, is_near: np.ndarray, limit: float
) -> "ScalarMappable | None":
    """Filled contours, hatched where the band excludes zero; or contour lines, if there are several levels.

    Parameters
    ----------
    observed : Values
        The rows' two covariates, which are drawn as points.
    is_near : array of bool
        The result of `near_data`. The surface is blank elsewhere.
    limit : float
        The contours' heights run from minus this to this.

    Returns
    -------
    ScalarMappable or None
        The filled contours, for a colour bar, if there are any.
    """
    # An effect's table has the level, and then the two covariates on a square grid.
    x = _as_square(on_local_clock(layers[0].table.iloc[:, 1]))
    y = _as_square(on_local_clock(layers[0].table.iloc[:, 2]))
    filled = None
    if len(layers) == 1:
        filled = _filled_contours(ax, x, y, layers[0], is_near, limit)
    else:
        for position in style.spaced(len(layers), OUTER_AND_MIDDLE):
            _contour_lines(ax, x, y, layers[position], is_near, limit)

    row_x, row_y = (
        on_local_clock(covariate.decode(values))
        for covariate, values in zip(term.shown, _thinned(observed), strict=True)
    )
    ax.plot(row_x, row_y, "k.", ms=1, alpha=0.25 if len(layers) == 1 else 0.12, gid=style.ROWS)
    for side, covariate in zip("xy", _axes_of(term), strict=True):
        style.number_ticks(ax, covariate.is_date, side)
    return filled


def _as_square(values: np.ndarray) -> np.ndarray:
    side = math.isqrt(len(values))
    return values.reshape(side, side)


def _masked_square(column: pd.Series, is_near: np.ndarray) -> np.ndarray:
    return _as_square(np.ma.array(column, mask=~is_near))


def _filled_contours(
    ax: "Axes", x: np.ndarray, y: np.ndarray, layer: Layer, is_near: np.ndarray, limit: float
) -> "ScalarMappable":
    from matplotlib import ticker

    mean = _masked_square(layer.table["mean"], is_near)
    heights = ticker.MaxNLocator(14).tick_values(-limit, limit)
    filled = ax.contourf(x, y, mean, levels=heights, cmap=style.DIVERGING)

    lower = _masked_square(layer.table["lower"], is_near)
    upper = _masked_square(layer.table["upper"], is_near)
    gap_from_zero = np.maximum(lower, -upper)
    if gap_from_zero.max() > 0:
        hatched = ax.contourf(x, y, gap_from_zero, levels=[0, gap_from_zero.max()], colors="none", hatches=["//"])
        hatched.set(hatch_linewidth=0.3)
    return filled


def _contour_lines(ax: "Axes", x: np.ndarray, y: np.ndarray, layer: Layer, is_near: np.ndarray, limit: float) -> None:
    """Labelled lines at round heights other than zero, and none if the surface reaches no such height."""
    from matplotlib import ticker

    mean = _masked_square(layer.table["mean"], is_near)
    heights = np.asarray(ticker.MaxNLocator(12).tick_values(-limit, limit))
    is_nonzero = np.abs(heights) > _ROUNDING_OF_ZERO * limit
    is_reached = (heights > mean.min()) & (heights < mean.max())
    heights = heights[is_nonzero & is_reached]
    if len(heights):
        linestyle = ":" if layer.unselected else "-"
        lines = ax.contour(x, y, mean, heights, colors=[layer.colour], linewidths=0.9, linestyles=linestyle)
        ax.clabel(lines, fontsize=6.5)
