"""A centile chart: the data against one column, under each level's curve."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_staq.data import columns, frames
from pymc_staq.formula.parsing import parse_formula
from pymc_staq.posterior.state import Posterior
from pymc_staq.results.plots import held, marks, style
from pymc_staq.results.quantiles import fitted_quantiles, scales
from pymc_staq.results.quantiles.rows import PredictionRows
from pymc_staq.results.questions import averaging, grid, ordering
from pymc_staq.support.messages import suggestion

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

CURVE_POINTS = 201
"""A curve is evaluated at this many even steps, and at up to as many observed values."""
DATE_POINTS = 4 * CURVE_POINTS
"""Along dates it may run through many cycles, and needs more."""
MOST_ROWS = 20_000
"""Of more rows than this, a random sample is drawn."""
MOST_BANDS = 9
"""More than in a plot of effects, since whole quantiles lie apart."""
MOST_LEGEND_ENTRIES = 19
"""Enough for the levels 0.05, 0.10, ..., 0.95."""
MOST_PANELS = 24
PANELS_ACROSS = 3
_FEW_ROWS = 10
"""So few, such as one child's visits, are drawn large and in front of the curves."""
_JITTER = 0.35
"""A factor's rows are scattered this far to either side of their level's place."""


@dataclass(frozen=True, eq=False)
class _Chart:
    """What all the panels share."""

    posterior: Posterior
    x: str
    by: str | None
    at: dict[str, pd.Series]
    """The one value that the user chose for each of some covariates."""
    fitted: pd.DataFrame
    """The covariates on the fitted rows."""
    follows_rows: bool
    """Whether the curves join the rows' own quantiles. Otherwise the other covariates are held."""
    is_grouped: bool
    """Whether `x` is drawn as groups: a factor, or a number with two values."""
    scale: str | None
    """As in `Fit.predict`."""
    y_label: str

    @property
    def held_values(self) -> pd.DataFrame:
        """One row, with the covariates that are the same all along every curve."""
        if self.follows_rows:
            return grid.crossed(self.at)
        return grid.grid(self.posterior, self.at).drop(columns=[self.x, self.by], errors="ignore")


@dataclass(frozen=True, eq=False)
class _Panel:
    """The rows of one level of `by`, or all of them."""

    level: pd.Series | None
    """That level, as a column of one value."""
    table: pd.DataFrame
    x: pd.Series
    y: np.ndarray
    """NaN where the response is not known."""


def plot_quantiles(posterior: Posterior, x: Any, *, by: Any, at: Any, data: Any, ax: Any, scale: Any) -> "Figure":
    """Draw `Fit.plot_quantiles`."""
    data = None if data is None else columns.as_frame(data)
    fitted = grid.covariate_columns(posterior).iloc[: posterior.row_count]
    table = averaging.fitted_table(posterior).iloc[: posterior.row_count] if data is None else data
    column = _x_column(posterior, fitted, table, x)
    chosen = _checked_at(posterior, at, x, by)
    groups = averaging.by_column(posterior, data, by)
    if by == x:
        raise ValueError(f"x and by both name {x!r}")

    is_shown = column.notna().to_numpy() & _has_chosen_levels(posterior, fitted, table, chosen)
    y, y_label = _on_scale(posterior, _responses(posterior, data), scale)
    panels = _panels(table, column, y, groups, is_shown)
    has_repeats = any(panel.x.duplicated().any() for panel in panels)
    if x not in fitted and has_repeats:
        raise ValueError(f"several rows have one value of {x!r}, so they are no series; name their column in by=")
    is_grouped = x in fitted and _is_grouped(posterior, fitted[x])
    is_series = data is not None and columns.is_date(column) and not (has_repeats or is_grouped)
    chart = _Chart(
        posterior=posterior,
        x=x,
        by=by,
        at=chosen,
        fitted=fitted,
        follows_rows=x not in fitted or is_series,
        is_grouped=is_grouped,
        scale=scale,
        y_label=y_label,
    )
    curves = [_curves(chart, panel) for panel in panels]

    figure, axes = _canvas(ax, len(panels), chart.follows_rows)
    rng = np.random.default_rng(0)  # The same fit always gives the same picture.
    for panel_ax, panel, (values, layers) in zip(axes, panels, curves, strict=True):
        _draw_panel(panel_ax, chart, panel, values, layers, rng)
    if ax is None:
        _share_limits(axes, chart)
        style.title(figure, *_heading(chart, panels))
    elif len(chart.held_values.columns):
        style.note(axes[0], f"Held at {held.listing(chart.held_values)}")
    _add_legend(axes[min(len(axes), PANELS_ACROSS) - 1], len(posterior.quantiles), beside=ax is None)
    return figure


def _x_column(posterior: Posterior, fitted: pd.DataFrame, table: pd.DataFrame, x: Any) -> pd.Series:
    """The rows' values of `x`, which must be a covariate, the fit's time or a column of dates."""
    if isinstance(x, str) and (x in fitted or frames.has_column(table, x)):
        column = columns.select(table, [x])[x].reset_index(drop=True)
        if x in fitted and x in grid.factor_columns(posterior):
            return column
        column = grid.as_quantity(column.dropna()).reindex(column.index)
        if x in fitted or x == posterior.problem.time or columns.is_date(column):
            return column
    raise ValueError(
        f"x must be a covariate's column in this fit, or a column of dates in data, not {x!r}; "
        f"{suggestion(x, fitted.columns)}"
    )


def _checked_at(posterior: Posterior, at: Any, x: str, by: Any) -> dict[str, pd.Series]:
    chosen = grid.chosen_values(posterior, grid.checked_at(at))
    for name, values in chosen.items():
        if name in (x, by):
            raise ValueError(f"at cannot hold {name!r}, which the plot varies")
        if len(values) > 1:
            raise ValueError(f"at takes one value of {name!r} here; by= gives a panel for each level")
    return chosen


def _is_grouped(posterior: Posterior, column: pd.Series) -> bool:
    if column.name in grid.factor_columns(posterior):
        return True
    return column.dtype.kind not in "Mm" and column.nunique() == 2


def _has_chosen_levels(
    posterior: Posterior, fitted: pd.DataFrame, table: pd.DataFrame, chosen: dict[str, pd.Series]
) -> np.ndarray:
    """Whether each row is in the groups that `at` names. The boys' curves are not to be drawn over the girls."""
    matches = np.ones(len(table), dtype=bool)
    for name, value in chosen.items():
        if _is_grouped(posterior, fitted[name]) and frames.has_column(table, name):
            column = columns.select(table, [name])[name]
            is_known = column.notna().to_numpy()
            if value.hasnans:
                matches &= ~is_known
                continue
            matches &= is_known
            matches[is_known] &= columns.codes(column[is_known], columns.levels(value)) == 0
    return matches


def _responses(posterior: Posterior, data: pd.DataFrame | None) -> np.ndarray:
    """The formula's left side on the rows, or NaN where it is not known."""
    if data is None:
        return fitted_quantiles.observed(posterior)[: posterior.row_count]
    response = parse_formula(posterior.problem.formula).response
    y = np.full(len(data), np.nan)
    if all(frames.has_column(data, name) for name in response.columns):
        frame = columns.select(data, response.columns)
        is_known = frame.notna().all(axis=1).to_numpy(bool)
        if is_known.any():
            y[is_known] = columns.numbers(response.evaluate(frame[is_known]))
    return y


def _on_scale(posterior: Posterior, y: np.ndarray, scale: Any) -> tuple[np.ndarray, str]:
    """Values `y` of the formula's left side on the scale that the user chose, and their name."""
    function = scales.choose(posterior.problem, scale)
    if function is None:
        return y, posterior.problem.response
    name = parse_formula(posterior.problem.formula).response.columns[0]
    return np.where(np.isnan(y), np.nan, function.inverse(y)), name


def _panels(
    table: pd.DataFrame, x: pd.Series, y: np.ndarray, groups: pd.Series | None, is_shown: np.ndarray
) -> list[_Panel]:
    if groups is None:
        return [_Panel(None, table[is_shown], x[is_shown], y[is_shown])]
    rows = np.flatnonzero(is_shown & groups.notna().to_numpy())
    if not len(rows):
        raise ValueError(f"no row to draw has a value of {groups.name!r}")
    codes, levels = ordering.codes_and_levels(groups.iloc[rows])
    if len(levels) > MOST_PANELS:
        raise ValueError(
            f"by: {groups.name!r} has {len(levels):,} levels, and the limit is {MOST_PANELS} panels; pass the rows of "
            "fewer as data"
        )
    by_level = [rows[codes == code] for code in range(len(levels))]
    return [_Panel(levels.iloc[[code]], table.iloc[own], x.iloc[own], y[own]) for code, own in enumerate(by_level)]


def _curves(chart: _Chart, panel: _Panel) -> tuple[pd.Series, list[marks.Layer]]:
    """The values of `x` along a panel's curves, and the curves."""
    if chart.follows_rows:
        if panel.x.empty:
            raise ValueError(f"there is no row to draw along {chart.x!r}")
        order = np.argsort(columns.numbers(panel.x), kind="stable")
        rows = panel.table.iloc[order].copy(deep=False)
        for name, value in chart.at.items():
            rows[name] = value.array.repeat(len(rows))
        return panel.x.iloc[order], _layers(chart, rows)

    column = chart.fitted[chart.x]
    settings = dict(chart.at)
    if panel.level is not None and chart.by and chart.by in chart.fitted:
        settings[chart.by] = panel.level
        # A group's curves end where its rows do.
        of_level = column[chart.fitted[chart.by].isin(panel.level).to_numpy()]
        column = of_level if of_level.nunique() > 1 and not chart.is_grouped else column
    column = column.dropna()
    values = _one_of_each_level(column) if chart.is_grouped else _across_range(column)
    return values, _layers(chart, grid.grid(chart.posterior, {chart.x: values} | settings))


def _canvas(ax: Any, count: int, follows_rows: bool) -> tuple["Figure", list["Axes"]]:
    if count == 1:
        return style.canvas(ax, count=1, across=1, width=8.5 if follows_rows else 6.4, height=3.8)
    if count <= PANELS_ACROSS:
        return style.canvas(ax, count, across=count, width=4.2, height=3.8)
    return style.canvas(ax, count, across=PANELS_ACROSS, width=3.6, height=2.6)


def _draw_panel(
    ax: "Axes", chart: _Chart, panel: _Panel, values: pd.Series, layers: list[marks.Layer], rng: np.random.Generator
) -> None:
    x_label = chart.x
    if chart.is_grouped:
        places = marks.dots(ax, values.tolist(), layers, has_rows=np.ones(len(values), dtype=bool))
        codes = columns.codes(panel.x, columns.levels(values))
        row_places = np.where(codes < 0, np.nan, places[codes]) + rng.uniform(-_JITTER, _JITTER, len(codes))
        if len(values) > style.MOST_LABELS:
            x_label += ", ranked by quantile"
    else:
        if columns.is_date(values) and values.dt.tz is not None and len(panel.x):
            row_places = marks.axis_places(panel.x.dt.tz_convert(values.dt.tz))
        else:
            row_places = marks.axis_places(panel.x)
        x = marks.axis_places(values)
        marks.curves(ax, x, layers, most_bands=MOST_BANDS, thin=chart.follows_rows and len(x) > CURVE_POINTS)
        if len(row_places):
            ax.set_xlim(min(x.min(), row_places.min()), max(x.max(), row_places.max()))
        if columns.is_duration(values):
            x_label += " (days)"
    is_known = ~np.isnan(panel.y)
    if is_known.any():
        _scatter_rows(ax, row_places[is_known], panel.y[is_known], rng)

    style.label_x(ax, x_label)
    style.label_y(ax, chart.y_label)
    if panel.level is not None:
        name = style.wrapped(held.listing(panel.level.to_frame(chart.by)), width=36, most_lines=2)
        ax.set_title(name, fontsize=9, loc="left", fontweight="bold", **style.PLAIN_TEXT)


def _share_limits(axes: list["Axes"], chart: _Chart) -> None:
    """Give all panels one scale, so that they can be compared. Series keep their own spans of time."""
    for limits in ("ylim",) if chart.follows_rows else ("xlim", "ylim"):
        ends = [getattr(ax, f"get_{limits}")() for ax in axes]
        for ax in axes:
            ax.set(**{limits: (np.min(ends), np.max(ends))})


def _one_of_each_level(column: pd.Series) -> pd.Series:
    """A factor's levels in their order, in the column's own type."""
    _, first_rows = np.unique(columns.codes(column, columns.levels(column)), return_index=True)
    return column.iloc[first_rows]


def _across_range(column: pd.Series) -> pd.Series:
    """Values over the column's range: even steps, and observed ones, which are dense where a skewed column is."""
    ordered = column.sort_values()
    if columns.is_date(column):
        return pd.Series(pd.date_range(ordered.iloc[0], ordered.iloc[-1], periods=DATE_POINTS))
    observed = columns.numbers(ordered)
    even_steps = np.linspace(observed[0], observed[-1], CURVE_POINTS)
    values = np.union1d(even_steps, observed[style.spaced(len(observed), CURVE_POINTS)])
    if columns.is_duration(column):
        return pd.Series(pd.to_timedelta(values, unit="D"))
    return pd.Series(values)


def _layers(chart: _Chart, table: pd.DataFrame) -> list[marks.Layer]:
    """Each level's quantile and credible band at the table's rows."""
    rows = PredictionRows(chart.posterior, table)
    mean = fitted_quantiles.predict(rows, chart.scale)
    lower, upper = fitted_quantiles.credible_band(rows, style.PROBABILITY, chart.scale)
    colours = style.level_colours(len(mean.columns))
    layers = []
    for tau, colour in zip(mean.columns, colours, strict=True):
        curve = {"mean": mean[tau].array, "lower": lower[tau].array, "upper": upper[tau].array}
        layers.append(marks.Layer(tau, pd.DataFrame(curve), colour))
    return layers


def _scatter_rows(ax: "Axes", x: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> None:
    """The rows as points behind the curves. The more there are, the smaller and fainter each is."""
    shown = np.sort(rng.permutation(len(x))[:MOST_ROWS])
    size = np.clip(8000 / len(shown), 2, 12)
    alpha = np.clip(800 / len(shown), 0.3, 0.8)
    options: dict[str, Any] = {"s": size, "c": style.DARK_GREY, "alpha": alpha, "zorder": 0}
    if len(shown) <= _FEW_ROWS:
        options = {"s": 30, "c": "black", "zorder": 3, "clip_on": False}
    ax.scatter(x[shown], y[shown], linewidths=0, rasterized=True, **options)


def _add_legend(ax: "Axes", level_count: int, beside: bool) -> None:
    """The levels from the highest down, as their curves lie."""
    level_lines = [line for line in ax.lines if str(line.get_label()).startswith("τ")]
    # The caller's axes may already hold another fit's lines.
    our_lines = level_lines[-level_count:]
    entries = [our_lines[position] for position in reversed(style.spaced(len(our_lines), MOST_LEGEND_ENTRIES))]
    placement: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5)} if beside else {}
    ax.legend(handles=entries, frameon=False, fontsize=8, **placement)


def _heading(chart: _Chart, panels: list[_Panel]) -> list[str]:
    lines = [f"Quantiles of {chart.y_label}, with 95% bands"]
    held_values = chart.held_values
    if chart.follows_rows:
        exceptions = f", but {held.listing(held_values)}" if len(held_values.columns) else ""
        lines.append(f"The curves follow each row's own covariates{exceptions}")
    elif len(held_values.columns):
        lines.append(f"Curves held at {held.listing(held_values)}")
        matched = [name for name in chart.at if _is_grouped(chart.posterior, chart.fitted[name])]
        about_points = [f"are the rows with {held.listing(held_values[matched])}"] if matched else []
        if len(matched) < len(held_values.columns):
            about_points.append("differ in the rest" if matched else "are all the rows, whatever their values of those")
        lines.append(f"The points {', and '.join(about_points)}")
    if any(len(panel.x) > MOST_ROWS for panel in panels):
        lines.append(f"A panel has at most {MOST_ROWS:,} of its rows, drawn at random")
    return lines
