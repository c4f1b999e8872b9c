"""The share of responses under each fitted quantile, overall and along each covariate."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_staq.results import dependence, grid, prediction
from pymc_staq.results.plots import style
from pymc_staq.results.posterior import Posterior
from pymc_staq.terms import columns
from pymc_staq.terms.base import Covariate, Numeric
from pymc_staq.terms.formula import parse_formula

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BINS, MOST_LEVELS, MOST_PANELS = 8, 12, 60


def _limits(count: np.ndarray, tau: np.ndarray) -> np.ndarray:
    """Where the share of `count` independent rows falls 95 times in 100."""
    from scipy import stats

    count = np.maximum(np.round(count), 1)
    return np.array(stats.binom.interval(0.95, count, tau)) / count


def _overall(ax: "Axes", under: np.ndarray, weights: np.ndarray, levels: np.ndarray, worth: np.ndarray) -> None:
    colours = style.level_colours(len(levels))
    ax.axhline(0, color="black", linewidth=0.5)
    lower, upper = _limits(weights.sum() * worth, levels) - levels
    ax.vlines(levels, lower, upper, colors=colours, alpha=0.3, linewidth=6)
    ax.scatter(levels, weights @ under / weights.sum() - levels, c=colours, s=16, zorder=3)
    ax.margins(x=0.12)
    style.label_y(ax, "share under, minus τ")
    style.label_x(ax, "all rows, by level τ")


def _bins(ax: "Axes", covariate: Covariate, column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Each row's bin (or −1) and each bin's place on the axis, which this labels."""
    label = covariate.expression.label
    if isinstance(covariate, Numeric):
        x = covariate.encode(column)
        edges = np.quantile(x, np.linspace(0, 1, min(max(len(x) // 40, 2), BINS) + 1)[1:-1])
        bins = np.unique(x if len(np.unique(x)) <= BINS else np.searchsorted(edges, x), return_inverse=True)[1]
        style.label_numbers(ax, covariate.is_date)
        style.label_x(ax, label)
        return bins, covariate.decode(np.bincount(bins, x) / np.bincount(bins))
    levels = columns.levels(column)
    largest = np.sort(np.argsort(-np.bincount(columns.codes(column, levels)), kind="stable")[:MOST_LEVELS])
    shown = tuple(levels[i] for i in largest)
    style.label_levels(ax, shown)
    style.label_x(ax, label + f", its {MOST_LEVELS} largest levels" * (len(levels) > MOST_LEVELS))
    return columns.codes(column, shown), np.arange(len(shown))


def _responses(posterior: Posterior, data: pd.DataFrame | None) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """The complete rows, their responses and their weights."""
    problem = posterior.problem
    if data is None:
        return problem.frame, prediction.observed(posterior), problem.weights
    response = parse_formula(problem.formula).response
    frame = columns.select(data, [*response.columns, *grid.covariate_names(posterior)]).dropna()
    if frame.empty:
        raise ValueError("data has no row with the response and every covariate")
    return frame, columns.numbers(response.evaluate(frame)), np.ones(len(frame))


def _along(
    ax: "Axes",
    bins: np.ndarray,
    place: np.ndarray,
    numeric: bool,
    under: np.ndarray,
    weights: np.ndarray,
    levels: np.ndarray,
    worth: np.ndarray,
) -> None:
    count, colours = np.bincount(bins + 1, weights)[1:], style.level_colours(len(levels))
    # More than five levels' limits would overlap into one blur.
    chosen = style.spaced(len(levels), 5)
    for k, i in enumerate(chosen):
        share, limits = np.bincount(bins + 1, weights * under[:, i])[1:] / count, _limits(count * worth[i], levels[i])
        ax.axhline(levels[i], color=colours[i], linewidth=0.6, linestyle="--")
        at = place if numeric else place + 0.14 * (k - (len(chosen) - 1) / 2)
        if numeric:
            ax.fill_between(at, *limits, color=colours[i], alpha=0.18, linewidth=0)
        else:
            ax.vlines(at, *limits, color=colours[i], alpha=0.3, linewidth=min(6, 24 / len(place)))
        ax.plot(at, share, "o-" if numeric else "o", color=colours[i], ms=3, linewidth=1, label=f"τ = {levels[i]}")
    style.label_y(ax, "share under")


def _worth(posterior: Posterior) -> np.ndarray:
    """For each level, how many independent rows one row is worth."""
    if not posterior.problem.structure:
        return np.ones(len(posterior.quantiles))
    table = dependence.table(posterior)
    return np.minimum(table["effective_rows"] / table["rows"], 1).to_numpy()


def plot_calibration(posterior: Posterior, data: pd.DataFrame | None, ax: Any) -> "Figure":
    frame, y, weights = _responses(posterior, data)
    under = prediction.shares_under(prediction.Rows(posterior, None if data is None else frame), y)
    covariates = {own.expression.label: own for term in posterior.problem.design.terms for own in term.covariates}
    levels, worth = np.array(posterior.quantiles), _worth(posterior)
    count = min(len(covariates) + 1, MOST_PANELS if ax is None else len(style.given_axes(ax)))
    across = min(count, 3 if count <= 9 else 4 if count <= 24 else 6)
    figure, axes = style.canvas(ax, count, across, height=2.3 if count <= 24 else 1.9)
    _overall(axes[0], under, weights, levels, worth)
    for own, covariate in zip(axes[1:], covariates.values(), strict=False):
        bins, place = _bins(own, covariate, covariate.expression.evaluate(frame))
        _along(own, bins, place, isinstance(covariate, Numeric), under, weights, levels, worth)
    if ax is not None:
        if count > 1:
            axes[1].legend(frameon=False, fontsize=8)
        return figure
    if count > 1:
        entries = axes[1].get_legend_handles_labels()
        figure.legend(*entries, loc="outside lower center", ncols=5, frameon=False, fontsize=9)
    limits = "95% limits, widened for the rows' dependence" if (worth < 1).any() else "95% binomial limits"
    style.title(
        figure,
        f"Share of {posterior.problem.response} under each fitted quantile, with {limits}",
        f"The first {count - 1} of {len(covariates)} covariates" * (count <= len(covariates)),
    )
    return figure
