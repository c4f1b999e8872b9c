"""The share of responses under each fitted quantile, overall and along each covariate.

If the quantile at the level τ is right, the number of n independent rows under it is Binomial(n, τ), which gives the
limits that are drawn. For dependent rows, n is first multiplied by their *efficiency*: how many independent rows one
row is worth, which is one over the design effect of Kish (1965).

References
----------
Kish, L. (1965). Survey Sampling. Wiley.
"""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_staq.data import columns
from pymc_staq.formula.parsing import parse_formula
from pymc_staq.posterior.state import Posterior
from pymc_staq.results.checks import dependence
from pymc_staq.results.plots import style
from pymc_staq.results.quantiles import fitted_quantiles
from pymc_staq.results.quantiles.rows import PredictionRows
from pymc_staq.results.questions import grid, ordering
from pymc_staq.terms.covariates import Covariate, Numeric

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_PANELS = 60
MOST_BINS = 8
"""Of a numeric covariate."""
ROWS_IN_A_BIN = 40
"""With fewer, a bin's share would be mostly noise."""
MOST_FACTOR_LEVELS = 12
"""Of a factor with more levels, those with the most rows are drawn."""

_ROWS_FOR_NARROW_LIMITS = 100
"""From this many effective rows in a typical bin, the limits are narrow enough to draw five quantile levels."""
_DOT_SPACING = 0.14
"""Between the dots of the quantile levels, where a factor's levels are 1 apart."""
_MOST_FULL_SIZE_PANELS = 24


class _Outcomes(NamedTuple):
    """Where each response fell."""

    levels: np.ndarray
    under: np.ndarray
    """Row × level: the share of the row that lies under the fitted quantile."""
    weights: np.ndarray


class _Bins(NamedTuple):
    """The rows, grouped along one covariate."""

    of_row: np.ndarray
    """Each row's bin, or −1 for a row that is left out."""
    places: np.ndarray
    """Each bin's place on the axis."""
    is_numeric: bool


def plot_calibration(posterior: Posterior, data: pd.DataFrame | None, ax: Any) -> "Figure":
    """Draw `Fit.plot_calibration`."""
    frame, y, weights = _complete_rows(posterior, data)
    rows = PredictionRows(posterior, None if data is None else frame)
    outcomes = _Outcomes(np.array(posterior.quantiles), fitted_quantiles.shares_under(rows, y), weights)
    efficiency = _efficiency(posterior)
    terms = posterior.problem.design.terms
    covariates = {covariate.expression.label: covariate for term in terms for covariate in term.covariates}
    covariates = {
        label: covariate
        for label, covariate in covariates.items()
        if not covariate.optional or len(frame.dropna(subset=covariate.expression.columns))
    }

    figure, axes = _canvas(ax, wanted=1 + len(covariates))
    overall_panel, *covariate_panels = axes
    _draw_overall(overall_panel, outcomes, efficiency)
    groupings = _dependent_groupings(posterior, frame, efficiency)
    for panel, covariate in zip(covariate_panels, covariates.values(), strict=False):
        bins = _bin_and_label_axis(panel, covariate, frame)
        _draw_by_bin(panel, outcomes, bins, _efficiency_in_bins(bins.of_row, groupings, efficiency))

    entries = _legend_entries(covariate_panels, outcomes.levels)
    if entries:
        style.legend(figure, inside=None if ax is None else covariate_panels[0], entries=entries, columns=5)
    if ax is None:
        limits = "95% limits, widened for the rows' dependence" if (efficiency < 1).any() else "95% binomial limits"
        heading = [f"Share of {posterior.problem.response} under each fitted quantile, with {limits}"]
        if len(covariate_panels) < len(covariates):
            heading.append(f"The first {len(covariate_panels)} of {len(covariates)} covariates")
        style.title(figure, *heading)
    return figure


def _complete_rows(posterior: Posterior, data: pd.DataFrame | None) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """The complete rows of `data`, or else the fitted rows, with their responses and their weights."""
    problem = posterior.problem
    if data is None:
        return problem.frame, fitted_quantiles.observed(posterior), problem.weights
    response = parse_formula(problem.formula).response
    data = columns.as_frame(data)
    needed = [*response.columns, *grid.covariate_names(posterior)]
    optional = [name for name in (problem.time, problem.cluster) if name is not None and name in data.columns]
    frame = columns.select(data, [*needed, *optional])
    frame = frame[grid.is_complete(posterior, frame) & frame[response.columns].notna().all(axis=1).to_numpy(bool)]
    if frame.empty:
        raise ValueError("data has no row with the response and every covariate")
    return frame, columns.numbers(response.evaluate(frame)), np.ones(len(frame))


def _binomial_limits(row_count: np.ndarray, tau: np.ndarray) -> np.ndarray:
    """The lower and upper limits within which the share of `row_count` independent rows falls 95 times in 100."""
    from scipy import stats

    row_count = np.maximum(np.round(row_count), 1)
    return np.array(stats.binom.interval(style.PROBABILITY, row_count, tau)) / row_count


def _efficiency(posterior: Posterior) -> np.ndarray:
    """For each level, how many independent rows one row is worth. Without time= or cluster=, that is one."""
    if not posterior.problem.structure:
        return np.ones(len(posterior.quantiles))
    table = dependence.table(posterior)
    return np.minimum(table["effective_rows"] / table["rows"], 1).to_numpy()


def _dependent_groupings(posterior: Posterior, frame: pd.DataFrame, efficiency: np.ndarray) -> list[np.ndarray]:
    """Ways to group the rows that depend on each other: by stretches of time, and by cluster.

    Each gives every row the number of its group. A stretch has as many rows as are worth one independent row. There
    are no groupings if the table does not say when and where each row was observed.
    """
    time = posterior.problem.time
    cluster = posterior.problem.cluster
    for name in (time, cluster):
        if name and (name not in frame or frame[name].isna().any()):
            return []
    groupings = []
    if time:
        ranks = np.argsort(np.argsort(columns.instants(frame[time])))
        rows_in_a_stretch = math.ceil(1 / efficiency.min())
        groupings.append(ranks // rows_in_a_stretch)
    if cluster:
        groupings.append(columns.codes(frame[cluster], columns.levels(frame[cluster])))
    return groupings


def _efficiency_in_bins(bins: np.ndarray, groupings: list[np.ndarray], efficiency: np.ndarray) -> np.ndarray:
    """The rows' efficiency within each bin, as level × bin.

    Dependence adds to a bin's variance only through the neighbours that fall in the same bin. If they are the
    share s of its rows' neighbours, and all rows have the efficiency e, then the bin's is 1 / (1 + s (1/e − 1)).
    s is the largest over the groupings. Without any it is 1, which is the cautious choice.
    """
    bin_count = bins.max() + 1
    share_inside = np.zeros(bin_count) if groupings else np.ones(bin_count)
    for groups in groupings:
        # A number for each pair of a group and a bin, where −1 is one more bin.
        _, cells = np.unique(groups * (bin_count + 1) + bins, return_inverse=True)
        neighbours_inside = _sum_by_bin(bins, _others_in_group(cells))
        all_neighbours = _sum_by_bin(bins, _others_in_group(groups))
        share_inside = np.maximum(share_inside, neighbours_inside / np.maximum(all_neighbours, 1))
    return 1 / (1 + np.outer(1 / efficiency - 1, share_inside))


def _others_in_group(groups: np.ndarray) -> np.ndarray:
    """For each row, how many other rows its group has."""
    return np.bincount(groups)[groups] - 1


def _sum_by_bin(bins: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The sum of the rows' values in each bin, without the rows of the bin −1."""
    return np.bincount(bins + 1, values)[1:]


def _canvas(ax: Any, wanted: int) -> tuple["Figure", list["Axes"]]:
    """As many of the wanted panels as there is room for. The more there are, the more stand in a row."""
    room = MOST_PANELS if ax is None else len(style.given_axes(ax))
    count = min(wanted, room)
    if count <= 9:
        return style.canvas(ax, count, across=min(count, 3), height=2.3)
    if count <= _MOST_FULL_SIZE_PANELS:
        return style.canvas(ax, count, across=4, height=2.3)
    return style.canvas(ax, count, across=6, height=1.9)


def _draw_overall(ax: "Axes", outcomes: _Outcomes, efficiency: np.ndarray) -> None:
    """The share of all rows under each quantile, less its level, with the limits of that difference."""
    levels, under, weights = outcomes
    colours = style.level_colours(len(levels))
    style.zero_line(ax)
    lower, upper = _binomial_limits(weights.sum() * efficiency, levels) - levels
    ax.vlines(levels, lower, upper, colors=colours, alpha=0.3, linewidth=6)
    shares = weights @ under / weights.sum()
    ax.scatter(levels, shares - levels, c=colours, s=16, zorder=3)
    ax.margins(x=0.12)
    style.label_y(ax, "share under, minus τ")
    style.label_x(ax, "all rows, by level τ")


def _bin_and_label_axis(ax: "Axes", covariate: Covariate, frame: pd.DataFrame) -> _Bins:
    """Group the rows along a covariate, and give the x axis its ticks and its label."""
    has_value = np.ones(len(frame), dtype=bool)
    if covariate.optional:
        has_value = frame[covariate.expression.columns].notna().all(axis=1).to_numpy(bool)
    column = covariate.expression.evaluate(frame[has_value])
    label = covariate.expression.label
    if isinstance(covariate, Numeric) and (covariate.is_date or column.nunique() != 2):
        bins = _numeric_bins(covariate, column)
        style.number_ticks(ax, covariate.is_date)
    else:
        levels = columns.levels(column)
        levels = tuple(levels[position] for position in ordering.shown_order(levels))
        row_counts = np.bincount(columns.codes(column, levels))
        largest = np.argsort(-row_counts, kind="stable")[:MOST_FACTOR_LEVELS]
        shown = tuple(levels[code] for code in np.sort(largest))
        bins = _Bins(of_row=columns.codes(column, shown), places=np.arange(len(shown)), is_numeric=False)
        style.level_ticks(ax, shown)
        if len(levels) > MOST_FACTOR_LEVELS:
            label += f", its {MOST_FACTOR_LEVELS} largest levels"
    style.label_x(ax, label)
    of_row = np.full(len(frame), -1)
    of_row[has_value] = bins.of_row
    return bins._replace(of_row=of_row)


def _numeric_bins(covariate: Numeric, column: pd.Series) -> _Bins:
    """Bins with about equally many rows, each placed at its mean. Of few distinct values, each is a bin."""
    x = covariate.encode(column)
    if len(np.unique(x)) <= MOST_BINS:
        keys = x
    else:
        bin_count = min(max(len(x) // ROWS_IN_A_BIN, 2), MOST_BINS)
        inner_edges = np.quantile(x, np.linspace(0, 1, bin_count + 1)[1:-1])
        keys = np.searchsorted(inner_edges, x)
    _, bins = np.unique(keys, return_inverse=True)
    means = np.bincount(bins, x) / np.bincount(bins)
    return _Bins(of_row=bins, places=covariate.decode(means), is_numeric=True)


def _draw_by_bin(ax: "Axes", outcomes: _Outcomes, bins: _Bins, efficiency: np.ndarray) -> None:
    """Each bin's share under the quantile and its limits, for a few levels. `efficiency` is level × bin."""
    levels, under, weights = outcomes
    colours = style.level_colours(len(levels))
    row_counts = _sum_by_bin(bins.of_row, weights)
    effective_rows = row_counts * efficiency
    # The limits of more levels would overlap into one blur.
    most_levels = 5 if np.median(effective_rows) >= _ROWS_FOR_NARROW_LIMITS else 3
    shown = style.spaced(len(levels), most_levels)

    for position, level_index in enumerate(shown):
        tau = levels[level_index]
        colour = colours[level_index]
        shares = _sum_by_bin(bins.of_row, weights * under[:, level_index]) / row_counts
        lower, upper = _binomial_limits(effective_rows[level_index], tau)
        ax.axhline(tau, color=colour, linewidth=0.6, linestyle="--")
        if bins.is_numeric:
            x = bins.places
            ax.fill_between(x, lower, upper, color=colour, alpha=0.18, linewidth=0)
        else:
            x = bins.places + _DOT_SPACING * (position - (len(shown) - 1) / 2)
            ax.vlines(x, lower, upper, color=colour, alpha=0.3, linewidth=min(6, 24 / len(x)))
        marker = "o-" if bins.is_numeric else "o"
        ax.plot(x, shares, marker, color=colour, ms=3, linewidth=1, label=style.level_label(tau))
    style.label_y(ax, "share under")


def _legend_entries(panels: list["Axes"], levels: np.ndarray) -> list[Any]:
    """One line for each level that some panel shows, in the order of the levels."""
    lines: dict[str, Any] = {}
    for panel in panels:
        handles, labels = panel.get_legend_handles_labels()
        lines.update(zip(labels, handles, strict=True))
    return [lines[label] for label in map(style.level_label, levels) if label in lines]
