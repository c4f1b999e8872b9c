"""The whole predicted quantile over two columns, on a plane or round a compass."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_staq.data import columns
from pymc_staq.posterior.state import Posterior
from pymc_staq.results.plots import held, marks, style
from pymc_staq.results.quantiles import fitted_quantiles
from pymc_staq.results.quantiles.rows import PredictionRows
from pymc_staq.results.questions import grid
from pymc_staq.support import checks
from pymc_staq.support.messages import suggestion

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

POINTS = 121
"""The number of points along each axis."""
MOST_LEVELS = 6
DEGREES = 360
_COMPASS = ("N", "NE", "E", "SE", "S", "SW", "W", "NW")


@dataclass(frozen=True, eq=False)
class _Side:
    """One of the two columns, and the values at which the surface is evaluated."""

    name: str
    observed: pd.Series
    values: pd.Series
    period: float | None
    """Set if the column is drawn as an angle."""

    @classmethod
    def of(cls, column: pd.Series, period: float | None) -> "_Side":
        ends = column.dropna().sort_values().iloc[[0, -1]]
        if period:
            values = pd.Series(np.linspace(0, period, POINTS))
        elif columns.is_date(column):
            values = pd.Series(pd.date_range(*ends, periods=POINTS))
        elif columns.is_duration(column):
            values = pd.Series(pd.timedelta_range(*ends, periods=POINTS))
        else:
            lo, hi = columns.numbers(ends)
            values = pd.Series(np.linspace(lo, hi, POINTS))
        return cls(name=str(column.name), observed=column, values=values, period=period)

    def scaled(self, values: pd.Series) -> np.ndarray:
        """The values, where the axis runs from 0 to 1."""
        lo, hi = columns.numbers(self.values.iloc[[0, -1]])
        return (columns.numbers(values) - lo) / (hi - lo)

    @property
    def places(self) -> np.ndarray:
        return 2 * np.pi * self.scaled(self.values) if self.period else marks.axis_places(self.values)

    @property
    def label(self) -> str:
        return f"{self.name} (days)" if columns.is_duration(self.values) else self.name


def plot_surface(posterior: Posterior, x: Any, z: Any, polar: Any, ax: Any) -> "Figure":
    """Draw `Fit.plot_surface`."""
    first, second = _sides(posterior, x, z, polar, ax)
    points = grid.grid(posterior, {first.name: first.values, second.name: second.values})
    predicted = fitted_quantiles.predict(PredictionRows(posterior, points))
    is_far = ~_near_rows(first, second, points)
    levels = predicted.columns[style.spaced(len(posterior.quantiles), MOST_LEVELS)]
    surfaces = [np.ma.array(predicted[tau], mask=is_far).reshape(POINTS, POINTS).T for tau in levels]

    height = 4.4 if first.period else 3.5  # A compass has labels above and below it.
    figure, axes = style.canvas(
        ax, len(levels), min(len(levels), 3), width=4.0, height=height, polar=bool(first.period)
    )
    heights = _heights(surfaces)
    for panel, tau, surface in zip(axes, levels, surfaces, strict=True):
        filled = panel.contourf(first.places, second.places, surface, levels=heights, cmap="viridis")
        if first.period:
            _label_compass(panel, first, second)
        else:
            _label_plane(panel, first, second)
        panel.set_title(style.level_label(tau), fontsize=9, loc="left", fontweight="bold", y=1)
    bar = axes[-1].figure.colorbar(filled, ax=axes, shrink=0.7)
    bar.ax.tick_params(labelsize=8)
    style.label_y(bar.ax, posterior.problem.response)

    others = points.drop(columns=[first.name, second.name])
    about_held = f"Held at {held.listing(others)}" if len(others.columns) else ""
    if ax is None:
        heading = f"Quantiles of {posterior.problem.response}; blank where no row is near"
        if len(levels) < len(posterior.quantiles):
            heading += f". {len(levels)} of the {len(posterior.quantiles)} levels"
        style.title(figure, heading, about_held)
    else:
        style.note(axes[0], about_held)
    return figure


def _sides(posterior: Posterior, x: Any, z: Any, polar: Any, ax: Any) -> tuple[_Side, _Side]:
    """Check the arguments. The first side is the horizontal axis or the angle."""
    frame = grid.covariate_columns(posterior)
    for argument, name in (("x", x), ("z", z)):
        if not isinstance(name, str) or name not in frame.columns:
            advice = suggestion(name, frame.columns)
            raise ValueError(f"{argument} must be a covariate's column in this fit, not {name!r}; {advice}")
        if name in grid.factor_columns(posterior) or pd.api.types.is_bool_dtype(frame[name]):
            raise ValueError(f"{name!r} is a factor, and a surface needs two quantities; see plot_quantiles(by=)")
    if x == z:
        raise ValueError(f"x and z both name {x!r}; a surface needs two columns")

    frame = frame[[x, z]].dropna()
    cycles = [
        (name, period)
        for name in (x, z)
        for period in grid.periods(posterior, name)
        if frame[name].dtype.kind not in "Mm"
    ]
    cycles.sort(key=lambda cycle: cycle[1] != DEGREES)
    given_polar = None if ax is None else style.given_axes(ax)[0].name == "polar"
    if polar is None:
        polar = any(period == DEGREES for _, period in cycles) if given_polar is None else given_polar
    if given_polar not in (None, checks.flag(polar, "polar")):
        raise ValueError(f"polar={polar} does not suit ax; polar axes are made with projection='polar'")
    if not polar:
        return _Side.of(frame[x], None), _Side.of(frame[z], None)
    if not cycles:
        raise ValueError(f"a polar plot needs a cyclic column of numbers, and neither {x!r} nor {z!r} has a period=")
    angle, period = cycles[0]
    radius = z if angle == x else x
    if columns.is_date(frame[radius]):
        raise ValueError(f"the dates {radius!r} cannot be a polar plot's radius; pass polar=False")
    return _Side.of(frame[angle], period), _Side.of(frame[radius], None)


def _near_rows(first: _Side, second: _Side, points: pd.DataFrame) -> np.ndarray:
    """Whether some fitted row is near each point, as the picture shows them."""

    def on_page(along_first: pd.Series, along_second: pd.Series) -> np.ndarray:
        u = first.scaled(along_first)
        v = second.scaled(along_second)
        if first.period:
            # The disc has a radius of 1, so that near is the same share of the radius as of a plane's side.
            return np.transpose([v * np.cos(2 * np.pi * u), v * np.sin(2 * np.pi * u)])
        return np.transpose([u, v])

    return marks.is_near(on_page(first.observed, second.observed), on_page(points[first.name], points[second.name]))


def _heights(surfaces: Sequence[np.ndarray]) -> np.ndarray:
    """Round heights for the contours, which all levels share."""
    from matplotlib import ticker

    lowest = min(surface.min() for surface in surfaces)
    highest = max(surface.max() for surface in surfaces)
    return np.asarray(ticker.MaxNLocator(20, steps=[1, 2, 2.5, 5, 10]).tick_values(lowest, highest))


def _label_plane(ax: "Axes", first: _Side, second: _Side) -> None:
    style.number_ticks(ax, columns.is_date(first.values), "x")
    style.number_ticks(ax, columns.is_date(second.values), "y")
    style.label_x(ax, first.label)
    style.label_y(ax, second.label)


def _label_compass(ax: Any, angle: _Side, radius: _Side) -> None:
    """Zero is at the top and the angle runs clockwise, as on a compass or a clock."""
    assert angle.period is not None
    ax.set_theta_zero_location("N")
    ax.set_theta_direction(-1)
    turns = np.arange(len(_COMPASS)) / len(_COMPASS)
    names = _COMPASS if angle.period == DEGREES else [f"{turn * angle.period:.3g}" for turn in turns]
    ax.set_xticks(2 * np.pi * turns, names)
    ax.set_ylim(radius.places[0], radius.places[-1])
    style.number_ticks(ax, is_date=False, side="y")
    ax.set_rlabel_position(22.5)
    for label in ax.get_yticklabels():
        label.set_bbox({"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1})
    ax.grid(color=style.GREY, linewidth=0.4, alpha=0.6)
    style.label_x(ax, f"angle: {angle.label}; radius: {radius.label}")
