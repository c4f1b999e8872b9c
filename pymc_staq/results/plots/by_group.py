"""An interaction with a factor on one axes: a curve for each group, or a tile for each pair of levels."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_staq.results.plots import marks, style
from pymc_staq.results.questions import ordering
from pymc_staq.terms.base import Term
from pymc_staq.terms.covariates import Factor

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
"""Okabe and Ito's, without the yellow. With more groups than colours, only some are told apart."""
NAMED_OF_MANY = 3


def applies(term: Term) -> bool:
    """Whether the term is ``te()`` with a factor, which comes second."""
    return len(term.shown) == 2 and isinstance(term.shown[1], Factor)


def _levels(term: Term, position: int) -> tuple[Any, ...]:
    factor = term.shown[position]
    assert isinstance(factor, Factor)
    return factor.levels


def curves(ax: "Axes", term: Term, layer: marks.Layer, title: str) -> None:
    """Each group's departure from the common curve. Of many, the largest few get a colour, a band and a name."""
    levels = _levels(term, 1)
    # An effect's table has the level and then x, for one group after another.
    x = marks.on_local_clock(layer.table.iloc[: len(layer.table) // len(levels), 1])
    mean, lower, upper = (layer.table[name].to_numpy().reshape(len(levels), -1) for name in ("mean", "lower", "upper"))
    named = ordering.shown_order(levels)
    if len(levels) > len(COLOURS):
        named = np.argsort(-np.mean(mean**2, axis=1), kind="stable")[:NAMED_OF_MANY]
        ax.plot(x, mean.T, color=style.GREY, linewidth=0.5, alpha=float(np.clip(20 / len(levels), 0.15, 0.7)))
        title += f": largest of {len(levels):,}"

    lines = []
    for code, colour in zip(named, COLOURS, strict=False):
        ax.fill_between(x, lower[code], upper[code], color=colour, alpha=0.12, linewidth=0)
        lines += ax.plot(x, mean[code], color=colour, linewidth=1.3, linestyle="--" if layer.unselected else "-")
    names = [style.wrapped(levels[code], width=16, most_lines=1) for code in named]
    heading = style.wrapped(title, width=40, most_lines=1)
    ax.legend(
        lines,
        names,
        title=heading,
        fontsize=6.5,
        title_fontsize=6.5,
        frameon=False,
        ncols=min(len(lines), 3),
        handlelength=1.2,
        columnspacing=0.8,
    )
    style.zero_line(ax)
    ax.margins(y=0.15)
    ax.set_xlim(x.min(), x.max())
    style.number_ticks(ax, is_date=x.dtype.kind == "M")


def tiles(ax: "Axes", term: Term, layer: marks.Layer, limit: float) -> "ScalarMappable":
    """The pairs' effects in colours from minus `limit` to `limit`, with a dot where the interval excludes zero."""
    across_order = ordering.shown_order(_levels(term, 0))
    up_order = ordering.shown_order(_levels(term, 1))
    across = [_levels(term, 0)[position] for position in across_order]
    up = [_levels(term, 1)[position] for position in up_order]
    mean, lower, upper = (
        layer.table[name].to_numpy().reshape(len(across), -1).T[np.ix_(up_order, across_order)]
        for name in ("mean", "lower", "upper")
    )
    filled = ax.imshow(
        mean, cmap=style.DIVERGING, vmin=-limit, vmax=limit, origin="lower", aspect="auto", interpolation="nearest"
    )
    rows, columns = np.nonzero((lower > 0) | (upper < 0))
    ax.plot(columns, rows, "o", ms=2.5, color="black", mec="white", mew=0.4)
    ax.set_xticks([])
    ax.set_yticks([])
    if len(across) <= style.MOST_LABELS:
        style.level_ticks(ax, across)
    if len(up) <= style.MOST_LABELS:
        ax.set_yticks(range(len(up)), [style.wrapped(level, width=16, most_lines=1) for level in up], fontsize=7)
    return filled
