"""The residuals' signs: their autocorrelation, and the share under each quantile along time or by cluster.

Where the noise scale varies, a third panel sets the residuals' sizes beside it.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_staq.data import columns
from pymc_staq.noise import correlation
from pymc_staq.noise.scale import geometric_mean
from pymc_staq.posterior.state import Posterior
from pymc_staq.problem.problem import Problem
from pymc_staq.results.checks import dependence
from pymc_staq.results.plots import style
from pymc_staq.support import robust
from pymc_staq.support.levels import middle_level

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FEWEST_LAGS = 30
"""This many lags are drawn even if the correlation fades sooner."""
MOST_QUANTILE_LEVELS = 5
MOST_BINS = 40
SCALE_BINS = 15
ROWS_IN_A_BIN = 50
"""With fewer, a bin's share would be mostly noise."""
_NORMAL_95 = 1.96
"""A correlation over m independent pairs lies within this over √m of zero, 95 times in 100."""


def plot_residuals(posterior: Posterior, ax: Any) -> "Figure":
    """Draw `Fit.plot_residuals`."""
    has_room = ax is None or len(style.given_axes(ax)) > 2
    panels = 3 if posterior.noise_scale is not None and has_room else 2
    figure, (left, right, *third) = style.canvas(
        ax, count=panels, across=panels, width=4.0 if panels == 2 else 3.4, height=2.8
    )
    shown = style.spaced(len(posterior.quantiles), MOST_QUANTILE_LEVELS)
    levels = np.take(posterior.quantiles, shown).tolist()
    residuals = dict(zip(levels, dependence.residuals(posterior)[shown], strict=True))
    colours = style.level_colours(len(levels))

    _draw_correlations(left, posterior, residuals, colours)
    _draw_shares(right, posterior, residuals, colours)
    if third:
        middle = levels[middle_level(levels)]
        _draw_sizes(third[0], posterior, residuals[middle])

    level_entries, _ = right.get_legend_handles_labels()
    between_cluster_entries, _ = left.get_legend_handles_labels()
    entries = level_entries + between_cluster_entries[:1]
    style.legend(figure, inside=None if ax is None else right, entries=entries, columns=6, font_size=7)
    if ax is None:
        subject = "Signs and sizes" if third else "Signs"
        heading = f"{subject} of the residuals of {posterior.problem.response}"
        style.title(figure, heading, "Grey: independent rows' 95% range")
    return figure


def _draw_correlations(
    ax: "Axes", posterior: Posterior, residuals: dict[float, np.ndarray], colours: list[Any]
) -> None:
    """The correlation of each level's signs: by lag, or within clusters if the rows have clusters and no time."""
    structure = dependence.order(posterior)
    correlations = {}
    for tau, residual in residuals.items():
        signs = correlation.signs(residual, posterior.problem.weights, tau)
        correlations[tau] = correlation.estimate(structure, signs[None], FEWEST_LAGS)
    style.zero_line(ax)
    if structure.time is None:
        _draw_within_clusters(ax, correlations, colours)
    else:
        _draw_by_lag(ax, posterior.problem, list(correlations.values()), colours)


def _draw_within_clusters(ax: "Axes", correlations: dict[float, correlation.Correlation], colours: list[Any]) -> None:
    """A bar for each level, over the range that independent rows would give."""
    estimates = list(correlations.values())
    heights = [estimate.within.correlation[0] for estimate in estimates]
    ax.bar(range(len(heights)), heights, color=colours, width=0.5)
    pair_count = estimates[0].within.pairs[0]
    limit = _NORMAL_95 / np.sqrt(max(pair_count, 1))
    ax.axhspan(-limit, limit, color=style.GREY, alpha=0.25, linewidth=0)
    style.level_ticks(ax, list(correlations))
    style.label_x(ax, "quantile level τ")
    style.label_y(ax, "correlation of signs within a cluster")


def _draw_by_lag(ax: "Axes", problem: Problem, estimates: list[correlation.Correlation], colours: list[Any]) -> None:
    """A correlogram for each level, over the range that independent rows would give."""
    last_lag = max(FEWEST_LAGS, *(estimate.last_lag for estimate in estimates))

    def lags_with_pairs(pair_counts: np.ndarray) -> np.ndarray:
        return np.flatnonzero(pair_counts[: last_lag + 1])

    for estimate, colour in zip(estimates, colours, strict=True):
        options: dict[str, Any] = {"color": colour, "ms": 2.5, "linewidth": 1}
        lags = lags_with_pairs(estimate.within.pairs)
        ax.plot(lags, estimate.within.correlation[lags], "o-", **options)
        if estimate.between is not None:
            lags = lags_with_pairs(estimate.between.pairs)
            ax.plot(lags, estimate.between.correlation[lags], ":", label="between clusters", **options)

    # The pairs of rows, and the time between lags, are the same at every level.
    pair_counts = estimates[0].within.pairs
    lags = lags_with_pairs(pair_counts)
    limit = np.minimum(_NORMAL_95 / np.sqrt(pair_counts[lags]), 1)
    ax.fill_between(lags, -limit, limit, color=style.GREY, alpha=0.25, linewidth=0)
    style.label_x(ax, f"lag, in {_lag_unit(problem, estimates[0].step)}")
    style.label_y(ax, "correlation of signs")


def _lag_unit(problem: Problem, step: float) -> str:
    """What one lag is, in words. `step` is in seconds for times and durations, and else in the column's own unit."""
    if problem.time is None:
        return "rows"
    if not problem.structure.has_clock:
        return f"steps of {step:g}"
    duration = str(pd.Timedelta(seconds=step)).removesuffix(" 00:00:00").removeprefix("0 days ")
    return f"steps of {duration}".replace("of 1 days", "of a day")


def _draw_shares(ax: "Axes", posterior: Posterior, residuals: dict[float, np.ndarray], colours: list[Any]) -> None:
    """The weighted share of rows at or under each quantile: along time, or else by cluster in increasing order."""
    problem = posterior.problem
    structure = dependence.order(posterior)
    if structure.time is None:
        assert structure.cluster is not None
        bins = structure.cluster
        centres = None
        style.label_x(ax, f"{problem.cluster}, ranked by share")
    else:
        bins = _even_bins(structure.time, most=MOST_BINS)
        centres, is_date = _bin_centres(problem, structure.time, bins)
        style.number_ticks(ax, is_date)
        style.label_x(ax, problem.time or "row, in the data's order")

    for (tau, residual), colour in zip(residuals.items(), colours, strict=True):
        is_under = residual <= 0
        shares = np.bincount(bins, problem.weights * is_under) / np.bincount(bins, problem.weights)
        if centres is None:
            x = np.arange(1, len(shares) + 1)
            shares = np.sort(shares)
        else:
            x = centres
        ax.plot(x, shares, "o-", color=colour, ms=2.5, linewidth=1, label=style.level_label(tau))
        ax.axhline(tau, color=colour, linewidth=0.6, linestyle="--")
    style.label_y(ax, "share under the quantile")


def _draw_sizes(ax: "Axes", posterior: Posterior, residual: np.ndarray) -> None:
    """The residuals' spread in bins of the noise scale. If the scale is right, they lie on a line through zero."""
    assert posterior.noise_scale is not None
    weights = posterior.problem.weights
    scale = posterior.noise_scale.values / geometric_mean(posterior.noise_scale.values, weights)
    # A level off the median lies z·s from it, which the rows of one bin share.
    bins = _even_bins(scale, most=SCALE_BINS)
    in_bins = [bins == index for index in range(bins.max() + 1)]
    centres = [np.average(scale[rows], weights=weights[rows]) for rows in in_bins]
    spreads = [robust.spread(residual[rows], weights[rows]) for rows in in_bins]
    ends = np.array([0.0, 1.05 * max(centres)])
    ax.plot(ends, ends * robust.spread(residual / scale, weights), "--", color=style.GREY, linewidth=1)
    ax.plot(centres, spreads, "o", color="black", ms=3)
    ax.set_xlim(left=0)
    ax.set_ylim(bottom=0)
    style.label_x(ax, "fitted noise scale")
    style.label_y(ax, "residuals' IQR / 1.349")


def _even_bins(values: np.ndarray, most: int) -> np.ndarray:
    """Each row's bin, among stretches of the values with about equally many rows. No bin is empty."""
    bin_count = int(np.clip(len(values) // ROWS_IN_A_BIN, 2, most))
    inner_edges = np.quantile(values, np.linspace(0, 1, bin_count + 1)[1:-1])
    _, bins = np.unique(np.searchsorted(inner_edges, values), return_inverse=True)
    return bins


def _bin_centres(problem: Problem, time: np.ndarray, bins: np.ndarray) -> tuple[Any, bool]:
    """Each bin's mean time in the user's units, and whether those are dates."""

    def means(values: np.ndarray) -> np.ndarray:
        return np.bincount(bins, values) / np.bincount(bins)

    if problem.time is None:
        return means(time), False
    column = problem.frame[problem.time]
    dates = columns.times(column)
    if dates is None:
        return means(columns.numbers(column)), False
    return columns.dates(means(columns.numbers(dates))), True
