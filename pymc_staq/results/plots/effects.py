"""Effects by term and level: the paper's Figures 3 to 5."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_staq.results import estimates
from pymc_staq.results.plots import style
from pymc_staq.results.posterior import Posterior
from pymc_staq.support.messages import suggestion
from pymc_staq.terms.base import Factor, Numeric, Term, Values

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_LABELS, MOST_MARKS = 24, 1500


def _observed(term: Term, frame: pd.DataFrame) -> Values:
    """The covariates' values on the rows where the term acts, thinned for drawing if they are numbers."""
    values = term.read(frame)
    rows = np.flatnonzero(np.diff(term.basis(values).indptr) > 0)
    if isinstance(term.shown[0], Numeric):
        rows = rows[np.argsort(values[0][rows])][np.linspace(0, len(rows) - 1, min(len(rows), MOST_MARKS)).astype(int)]
    return [x[rows] for x in values]


def _curve(ax: "Axes", table: pd.DataFrame, covariate: Numeric, observed: Values, colour: str) -> None:
    x = table.iloc[:, 1]
    ax.fill_between(x, table["lower"], table["upper"], color=colour, alpha=0.22, linewidth=0)
    ax.plot(x, table["mean"], color=colour, linewidth=1.5)
    marks = covariate.decode(observed[0])
    ax.vlines(marks, 0, 0.04, transform=ax.get_xaxis_transform(), color="black", alpha=0.25, linewidth=0.5)
    ax.set_xlim(x.min(), x.max())
    style.label_numbers(ax, covariate.is_date)


def _levels(ax: "Axes", table: pd.DataFrame, observed: Values, colour: str) -> None:
    """A dot and an interval for each level. Many levels are ranked by their effect instead of being named."""
    many = len(table) > MOST_LABELS
    place = table["mean"].rank(method="first").to_numpy() if many else np.arange(len(table))
    has_rows = np.isin(np.arange(len(table)), observed[0])
    for rows, own, label in ((has_rows, colour, None), (~has_rows, style.VERMILION, "without rows")):
        if rows.any():
            width = min(1.5, 120 / len(table))
            ax.vlines(
                place[rows],
                table["lower"][rows],
                table["upper"][rows],
                color=own,
                alpha=0.45,
                linewidth=width,
            )
            ax.plot(
                place[rows],
                table["mean"][rows],
                "x" if label else "o",
                color=own,
                ms=2 if many else 4,
                label=label,
            )
    if not has_rows.all():
        ax.legend(fontsize=7, frameon=False, loc="upper left", handletextpad=0, markerscale=2 if many else 1)
    if not many:
        style.label_levels(ax, table.iloc[:, 1].tolist())


def _surface(ax: "Axes", table: pd.DataFrame, term: Term, observed: Values, limit: float) -> Any:
    """Filled contours of the mean, hatched where the band excludes zero."""
    from matplotlib import ticker

    side = math.isqrt(len(table))
    x, z, mean, lower, upper = (table.iloc[:, i].to_numpy().reshape(side, side) for i in range(1, 6))
    filled = ax.contourf(x, z, mean, levels=ticker.MaxNLocator(14).tick_values(-limit, limit), cmap="PuOr_r")
    if (clear := np.maximum(lower, -upper)).max() > 0:
        ax.contourf(x, z, clear, levels=[0, clear.max()], colors="none", hatches=["//"]).set(hatch_linewidth=0.3)
    ax.plot(
        *(own.decode(values) for own, values in zip(term.shown, observed, strict=True)),
        "k.",
        ms=1,
        alpha=0.25,
    )
    ax.set_ylabel(style.wrapped(term.shown[1].expression.label, 24), fontsize=9, **style.PLAIN)
    style.label_numbers(ax, term.bounded[0].is_date)
    return filled


def _draw_term(axes: np.ndarray, posterior: Posterior, label: str, part: str, inclusion: pd.DataFrame) -> None:
    parts = estimates.parts_of(posterior, label, part)
    term, effect = estimates.leading_term(parts), estimates.effect(posterior, label, part, 0.95)
    observed, first = _observed(term, posterior.problem.frame), term.shown[0]
    for ax, tau in zip(axes, posterior.quantiles, strict=True):
        table = effect[effect["tau"] == tau]
        chances = {own.part.name: inclusion[tau].get(own.key, math.nan) for own in parts}
        colour = style.GREY if all(chance < 0.5 for chance in chances.values()) else style.BLUE
        notes = [f"{name} {'always in' if math.isnan(p) else format(p, '.2f')}" for name, p in chances.items()]
        ax.set_title(f"τ = {tau}", fontsize=9, loc="left", fontweight="bold")
        ax.set_title(style.wrapped(", ".join(notes), 30), fontsize=8, loc="right")
        name = label if len(term.shown) == 1 else first.expression.label
        if len(term.shown) == 2:
            filled = _surface(ax, table, term, observed, effect["mean"].abs().max() or 1.0)
            if ax is axes[-1]:
                ax.figure.colorbar(filled, ax=ax).ax.tick_params(labelsize=8)
        else:
            ax.axhline(0, color="black", linewidth=0.5)
            ax.sharey(axes[0])
            ax.margins(y=0.08)
            axes[0].set_ylabel(style.wrapped(f"effect on {posterior.problem.response}", 24), fontsize=9, **style.PLAIN)
            if isinstance(first, Factor):
                _levels(ax, table, observed, colour)
                name += ", ranked by effect" * (len(table) > MOST_LABELS)
            else:
                _curve(ax, table, first, observed, colour)
        style.label_x(ax, name)


def plot_effects(posterior: Posterior, part: str) -> "Figure":
    parts = posterior.problem.design.parts
    known = ["total", "linear", "nonlinear", *(placed.part.name for placed in parts)]
    if part not in known:
        raise ValueError(f"no term has a part {part!r}; {suggestion(part, dict.fromkeys(known))}")
    labels = list(dict.fromkeys(placed.term.label for placed in parts if part in ("total", placed.part.name)))
    if not labels:
        return style.notice("The formula has no effect of this kind to plot.")
    levels, inclusion = len(posterior.quantiles), estimates.inclusion(posterior)
    across = min(len(labels), 3) if levels == 1 else levels
    figure, axes = style.panels(math.ceil(len(labels) * levels / across), across)
    for own, label in zip(axes.reshape(-1, levels), labels, strict=False):
        _draw_term(own, posterior, label, part, inclusion)
    for ax in axes.flat[len(labels) * levels :]:
        ax.remove()
    kind = {"total": "Effect", "nonlinear": "Non-linear effect"}.get(part, f"{part.capitalize()} effect")
    title = f"{kind} on the quantiles of {posterior.problem.response}: mean, 95% band and inclusion probability"
    figure.suptitle(style.wrapped(title, max(38 * across, 52)), fontsize=10, **style.PLAIN)
    return figure
