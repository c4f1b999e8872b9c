"""Effects by term and level, as in the paper's Figures 3 to 5: which panels to draw, and where."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_staq.posterior.state import Posterior
from pymc_staq.results.plots import by_group, captions, held, maps, marks, plotted_terms, style
from pymc_staq.results.plots.plotted_terms import PlottedTerm
from pymc_staq.results.questions import effect, estimates
from pymc_staq.support import checks
from pymc_staq.terms.covariates import Covariate, Factor, Numeric, Values

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure

MOST_PANELS = 60
"""Unless the user names the terms, those beyond this many panels are left out."""
MOST_CHOSEN_PANELS = 120
"""A new figure with more panels than this is refused."""
USUAL_ACROSS = 6
USUAL_DOWN = 10
MOST_DOWN = 15
"""A grid gets wider than `USUAL_ACROSS` only to keep within this many rows."""
MOST_LEGEND_LEVELS = 7

_FEW_PANELS = 12
"""Up to this many stand three in a row, and have room to be taller for a map."""
_NARROW_PANEL = 2.1
"""In inches. In a narrower panel, a caption gives each part a line of its own."""
_SMALLEST_COLOUR_SCALE = 0.1
"""In robust spreads of the response. With a scale of its own, an effect of nothing would be painted as strongly as a
real one."""


def plot_effects(
    posterior: Posterior,
    part: str,
    terms: Any,
    overlay: bool | None,
    labels: Any,
    shapes: Any,
    ax: Any,
    simultaneous: bool = False,
) -> "Figure":
    """Draw `Fit.plot_effects`, which describes the arguments. They are checked before a figure is made."""
    if not isinstance(overlay, bool | np.bool_ | None):
        raise ValueError(f"overlay must be True or False, not {overlay!r}")
    simultaneous = checks.flag(simultaneous, "simultaneous")
    requested = plotted_terms.requested(posterior, part, terms, shapes)
    labels = captions.checked_labels(posterior, labels)
    if not requested:
        return style.notice("The formula has no effect of this kind to plot.", ax)

    shown = requested
    if terms is None and estimates.offers_everything(posterior):
        shown = _without_unselected_surfaces(shown)
    if overlay is None:
        overlay = _needs_overlay(len(shown), len(posterior.quantiles), ax)
    if terms is None and ax is None:
        shown = _within_room(shown, overlay)

    panel_counts = [len(plotted.panels(overlay)) for plotted in shown]
    across = _panels_across(sum(panel_counts), min(panel_counts))
    figure, axes = _canvas(ax, sum(panel_counts), across, has_map=any(plotted.outlines for plotted in shown))
    overlaid_panels = []
    start = 0
    for plotted, panel_count in zip(shown, panel_counts, strict=True):
        _draw_term(axes[start : start + panel_count], plotted, _Effect.of(plotted, part, simultaneous), overlay, labels)
        if panel_count < len(posterior.quantiles):
            overlaid_panels.append(axes[start])
        start += panel_count

    if overlaid_panels:
        inside = None if ax is None else overlaid_panels[0]
        style.legend(figure, inside, _legend_entries(posterior, shown), columns=4 * across)
    if ax is None:
        left_out = [plotted for plotted in requested if plotted not in shown]
        style.title(figure, *captions.heading(posterior, part, labels, left_out, simultaneous))
    return figure


def _without_unselected_surfaces(candidates: list[PlottedTerm]) -> list[PlottedTerm]:
    """Selected terms first, and without the many surfaces of ``te(.)`` that no level selects. One term stays."""
    ranked = plotted_terms.selected_first(candidates)
    kept = [plotted for plotted in ranked if plotted.is_selected_somewhere or len(plotted.term.shown) == 1]
    return kept or ranked[:1]


def _needs_overlay(term_count: int, level_count: int, ax: Any) -> bool:
    """Whether there is no room for a panel for each term at each level."""
    panel_count = term_count * level_count
    if ax is not None:
        return panel_count > len(style.given_axes(ax))
    return level_count > USUAL_ACROSS or panel_count > MOST_PANELS


def _within_room(candidates: list[PlottedTerm], overlay: bool) -> list[PlottedTerm]:
    """All of the terms, or as many as there is room for, selected ones first."""
    if sum(len(plotted.panels(overlay)) for plotted in candidates) <= MOST_PANELS:
        return candidates
    ranked = plotted_terms.selected_first(candidates)
    panels_so_far = np.cumsum([len(plotted.panels(overlay)) for plotted in ranked])
    fitting_count = int((panels_so_far <= MOST_PANELS).sum())
    return ranked[: max(fitting_count, 1)]


def _panels_across(panel_count: int, panels_per_term: int) -> int:
    """The number of panels in a row. A term's panels stay in one row, if they can."""
    widest = max(USUAL_ACROSS, math.ceil(panel_count / MOST_DOWN))
    if panels_per_term > USUAL_ACROSS:
        return widest
    if panels_per_term == 1:
        if panel_count <= _FEW_PANELS:
            return min(panel_count, 3)
        if panel_count <= 2 * _FEW_PANELS:
            return 4
        return widest
    term_count = panel_count / panels_per_term
    usual_terms_across = min(math.ceil(term_count / USUAL_DOWN), USUAL_ACROSS // panels_per_term)
    fewest_terms_across = math.ceil(term_count / MOST_DOWN)
    return panels_per_term * max(usual_terms_across, fewest_terms_across)


def _canvas(ax: Any, panel_count: int, across: int, has_map: bool) -> tuple["Figure", list["Axes"]]:
    """The figure and its panels. The fewer panels a new figure has, the larger each is."""
    if ax is None and panel_count > MOST_CHOSEN_PANELS:
        raise ValueError(
            f"this plot has {panel_count} panels, and the limit is {MOST_CHOSEN_PANELS}; "
            "choose fewer terms, or pass overlay=True or your own axes"
        )
    if panel_count == 1:
        inches = {"width": 5.6, "height": 3.0}
    elif panel_count <= 3:
        inches = {"width": 3.6, "height": 3.0}
    elif across < USUAL_ACROSS:
        inches = {"width": 3.1, "height": 2.1}
    else:
        inches = {"width": 2.7, "height": 2.0}
    if has_map and panel_count <= _FEW_PANELS:
        inches["height"] += 0.7
    return style.canvas(ax, panel_count, across, inches["width"], inches["height"])


@dataclass(frozen=True, eq=False)
class _Effect:
    """What all of a term's panels are drawn from."""

    table: pd.DataFrame
    """The mean and credible band on the term's grid, for one level after another."""
    observed: Values
    """The covariates on the rows where the term acts."""
    is_near: np.ndarray
    """For each point of the grid, whether it is drawn. Only a surface leaves any out."""
    colour_limit: float
    """The colours of a surface or a map run from minus this to this, at every level."""

    @classmethod
    def of(cls, plotted: PlottedTerm, part: str, simultaneous: bool) -> "_Effect":
        posterior = plotted.posterior
        term = plotted.term
        level_count = len(posterior.quantiles)
        table = effect.effect(posterior, term.label, part, style.PROBABILITY, simultaneous=simultaneous)
        observed = marks.observed_values(term, posterior.problem.frame)
        if len(term.shown) == 2 and not by_group.applies(term):
            is_near = marks.near_data(term, observed)
        else:
            is_near = np.ones(len(table) // level_count, dtype=bool)
        largest_mean = table["mean"][np.tile(is_near, level_count)].abs().max()
        colour_limit = max(largest_mean, _SMALLEST_COLOUR_SCALE * posterior.problem.spread)
        return cls(table=table, observed=observed, is_near=is_near, colour_limit=colour_limit)


def _draw_term(
    axes: Sequence["Axes"], plotted: PlottedTerm, drawn: _Effect, overlay: bool, labels: captions.UserLabels
) -> None:
    """Draw one term on its panels, which share a scale: as a surface, a map, dots or curves."""
    term = plotted.term
    covariate = term.shown[0]
    effect_label = captions.effect_label(plotted.posterior, labels)
    width, _ = style.inches(axes[0])

    for ax, levels in zip(axes, plotted.panels(overlay), strict=True):
        layers = _layers(plotted, drawn.table, levels)
        x_label = captions.x_label(term, labels)
        filled = None
        if by_group.applies(term):
            group_label = captions.relabelled(term.shown[1].expression.label, labels)
            if isinstance(covariate, Factor):
                filled = by_group.tiles(ax, term, layers[0], drawn.colour_limit)
                style.label_y(ax, group_label)
            else:
                by_group.curves(ax, term, layers[0], group_label)
                marks.rug(ax, covariate, drawn.observed)
                _cover_all_levels(ax, drawn.table)
                if ax is axes[0]:
                    style.label_y(ax, "group's departure")
        elif len(term.shown) == 2:
            filled = marks.surface(ax, term, layers, drawn.observed, drawn.is_near, drawn.colour_limit)
            style.label_y(ax, captions.relabelled(term.shown[1].expression.label, labels))
        elif plotted.outlines and isinstance(covariate, Factor):
            filled = maps.draw(ax, plotted.outlines, covariate.levels, layers[0].table, drawn.colour_limit)
        else:
            _draw_dots_or_curves(ax, covariate, layers, drawn.observed)
            if len(axes) > 1:
                _cover_all_levels(ax, drawn.table)
            if ax is axes[0]:
                style.label_y(ax, effect_label)
            if isinstance(covariate, Factor) and len(covariate.levels) > style.MOST_LABELS:
                x_label += ", ranked by effect"

        if filled is not None and ax is axes[-1]:
            _add_colour_bar(ax, filled, effect_label)
        _add_titles(ax, plotted, levels, is_narrow=width < _NARROW_PANEL)
        style.label_x(ax, x_label)


def _layers(plotted: PlottedTerm, table: pd.DataFrame, levels: Sequence[float]) -> list[marks.Layer]:
    """A layer for each of a panel's levels. Alone in its panel, a level that does not select the term is grey."""
    layers = []
    for tau, colour in zip(levels, style.level_colours(len(levels)), strict=True):
        unselected = plotted.is_unselected_at(tau)
        if unselected and len(levels) == 1:
            colour = style.GREY
        layers.append(marks.Layer(tau, table[table["tau"] == tau], colour, unselected))
    return layers


def _draw_dots_or_curves(ax: "Axes", covariate: Covariate, layers: Sequence[marks.Layer], observed: Values) -> None:
    style.zero_line(ax)
    ax.margins(y=0.08)
    if isinstance(covariate, Factor):
        has_rows = np.isin(np.arange(len(covariate.levels)), observed[0])
        marks.dots(ax, covariate.levels, layers, has_rows)
    elif _has_two_values(covariate, layers[0], observed):
        ends = [layer._replace(table=layer.table.iloc[[0, -1]]) for layer in layers]
        names = [held.in_words(value) for value in ends[0].table.iloc[:, 1]]
        marks.dots(ax, names, ends, has_rows=np.ones(2, dtype=bool))
    else:
        # An effect's table has the level, and then the covariate.
        x = layers[0].table.iloc[:, 1]
        marks.curves(ax, x, layers)
        marks.rug(ax, covariate, observed)


def _has_two_values(covariate: Numeric, layer: marks.Layer, observed: Values) -> bool:
    """Whether every row lies at one of the curve's two ends. A line between them would show values that never occur."""
    ends = covariate.encode(layer.table.iloc[[0, -1], 1].rename(covariate.expression.label))
    return bool(np.isin(observed[0], ends).all())


def _cover_all_levels(ax: "Axes", table: pd.DataFrame) -> None:
    """Stretch the y axis over every level's band, so that a term's panels can be compared."""
    ax.update_datalim([(0, table["lower"].min()), (0, table["upper"].max())], updatex=False)
    ax.autoscale_view(scalex=False)


def _add_colour_bar(ax: "Axes", filled: "ScalarMappable", label: str) -> None:
    bar = ax.figure.colorbar(filled, ax=ax)
    bar.ax.tick_params(labelsize=8)
    style.label_y(bar.ax, label)


def _add_titles(ax: "Axes", plotted: PlottedTerm, levels: Sequence[float], is_narrow: bool) -> None:
    """The panel's level on the left, if it has only one, and the inclusion probabilities on the right."""
    if len(levels) == 1:
        ax.set_title(style.level_label(levels[0]), fontsize=9, loc="left", fontweight="bold")
    colour = style.GREY if all(plotted.is_unselected_at(tau) for tau in levels) else "black"
    ax.set_title(captions.inclusion_caption(plotted, levels, is_narrow), fontsize=8, loc="right", color=colour)


def _legend_entries(posterior: Posterior, shown: Sequence[PlottedTerm]) -> list[Any]:
    """The colours of overlaid levels and, if it is used, the dashed line."""
    from matplotlib.lines import Line2D

    levels = posterior.quantiles
    colours = style.level_colours(len(levels))
    entries = [
        Line2D([], [], color=colours[position], label=style.level_label(levels[position]))
        for position in style.spaced(len(levels), MOST_LEGEND_LEVELS)
    ]
    if any(plotted.is_unselected_at(tau) for plotted in shown for tau in levels):
        entries.append(Line2D([], [], color=style.GREY, linestyle="--", label="not selected"))
    return entries
