"""The share of responses under each fitted quantile, overall and along each covariate."""

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import stats

from pymc_staq.results import prediction
from pymc_staq.results.plots import style
from pymc_staq.results.posterior import Posterior
from pymc_staq.terms import columns
from pymc_staq.terms.base import Covariate, Numeric
from pymc_staq.terms.formula import parse_formula

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BINS, MOST_LEVELS = 8, 12


def _limits(count: np.ndarray, tau: np.ndarray) -> np.ndarray:
    """Where the share of `count` independent rows falls 95 times in 100."""
    count = np.maximum(np.round(count), 1)
    return np.array(stats.binom.interval(0.95, count, tau)) / count


def _overall(ax: "Axes", under: np.ndarray, weights: np.ndarray, levels: np.ndarray, colours: np.ndarray) -> None:
    ax.axhline(0, color="black", linewidth=0.5)
    lower, upper = _limits(weights.sum(), levels) - levels
    ax.vlines(levels, lower, upper, colors=list(colours), alpha=0.3, linewidth=6)
    ax.scatter(levels, weights @ under / weights.sum() - levels, c=colours, s=16, zorder=3)
    ax.margins(x=0.12)
    ax.set_ylabel("share under, minus τ", fontsize=9)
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
        return problem.frame, problem.y, problem.weights
    response = parse_formula(problem.formula).response
    frame = columns.select(data, [*response.columns, *problem.design.columns]).dropna()
    if frame.empty:
        raise ValueError("data has no row with the response and every covariate")
    return frame, columns.numbers(response.evaluate(frame)), np.ones(len(frame))


def plot_calibration(posterior: Posterior, data: pd.DataFrame | None) -> "Figure":
    from matplotlib import colormaps

    frame, y, weights = _responses(posterior, data)
    under = y[:, None] <= prediction.predict(prediction.Rows(posterior, None if data is None else frame)).to_numpy()
    covariates = {own.expression.label: own for term in posterior.problem.design.terms for own in term.covariates}
    levels = np.array(posterior.quantiles)
    colours = colormaps["viridis"](np.linspace(0.05, 0.7, len(levels)))
    across = min(len(covariates) + 1, 3 if len(covariates) < 9 else 4)
    figure, axes = style.panels(math.ceil((len(covariates) + 1) / across), across, height=2.3)
    _overall(axes[0, 0], under, weights, levels, colours)
    # Along a covariate, more than five levels' limits would overlap into one blur.
    chosen = np.unique(np.linspace(0, len(levels) - 1, 5).round().astype(int))
    for ax, covariate in zip(axes.flat[1:], covariates.values(), strict=False):
        bins, place = _bins(ax, covariate, covariate.expression.evaluate(frame))
        count, numeric = np.bincount(bins + 1, weights)[1:], isinstance(covariate, Numeric)
        for k, i in enumerate(chosen):
            share, limits = (
                np.bincount(bins + 1, weights * under[:, i])[1:] / count,
                _limits(count, levels[i]),
            )
            ax.axhline(levels[i], color=colours[i], linewidth=0.6, linestyle="--")
            at = place if numeric else place + 0.14 * (k - (len(chosen) - 1) / 2)
            if numeric:
                ax.fill_between(at, *limits, color=colours[i], alpha=0.18, linewidth=0)
            else:
                ax.vlines(at, *limits, color=colours[i], alpha=0.3, linewidth=min(6, 24 / len(place)))
            ax.plot(
                at,
                share,
                "o-" if numeric else "o",
                color=colours[i],
                ms=3,
                linewidth=1,
                label=f"τ = {levels[i]}",
            )
        ax.set_ylabel("share under", fontsize=9)
    if covariates:
        entries = axes.flat[1].get_legend_handles_labels()
        figure.legend(*entries, loc="outside lower center", ncols=len(chosen), frameon=False, fontsize=9)
    for ax in axes.flat[len(covariates) + 1 :]:
        ax.remove()
    title = f"Share of {posterior.problem.response} under each fitted quantile, with 95% binomial limits"
    figure.suptitle(style.wrapped(title, max(34 * across, 52)), fontsize=10, **style.PLAIN)
    return figure
