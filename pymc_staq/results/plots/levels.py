"""Each coefficient and slope against the quantile level."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_staq.posterior.state import Posterior
from pymc_staq.results.plots import style
from pymc_staq.results.questions import engine, estimates
from pymc_staq.support.messages import suggestion
from pymc_staq.support.spelling import spelled
from pymc_staq.terms.plain import Plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_PANELS = 60
_FEWEST_FOR_A_BAND = 4
"""Fewer levels get an interval each: a band between them would claim too much."""


def plot_levels(posterior: Posterior, terms: Any, ax: Any) -> "Figure":
    """Draw `Fit.plot_levels`."""
    names, question = estimates.coefficients(posterior)
    shown = names[:MOST_PANELS] if terms is None else _chosen(posterior, names, terms)
    if ax is None and len(shown) > MOST_PANELS:
        raise ValueError(f"this plot has {len(shown)} panels, and the limit is {MOST_PANELS}; choose fewer terms")
    statistics = engine.summarise(posterior, question, style.PROBABILITY)

    across = min(len(shown), 3) if len(shown) <= 12 else 5
    width, height = (5.0, 3.0) if len(shown) == 1 else (3.1, 2.1)
    figure, axes = style.canvas(ax, len(shown), across, width, height)
    for panel, name in zip(axes, shown, strict=True):
        _draw(panel, np.array(posterior.quantiles), *statistics[..., names.index(name)].T)
        style.label_y(panel, name)
    if ax is None:
        heading = [f"Coefficients of the quantiles of {posterior.problem.response}: mean and 95% interval"]
        if any(name.endswith(" (linear)") for name in shown):
            heading.append("(linear) is the slope of a term's linear part alone")
        if terms is None and len(shown) < len(names):
            heading.append(f"The first {len(shown)} of {len(names):,} coefficients")
        style.title(figure, *heading)
    return figure


def _chosen(posterior: Posterior, names: list[str], terms: Any) -> list[str]:
    """The coefficients that `terms` names, each by its own name or by its term's label."""
    by_label: dict[str, list[str]] = {}
    for term in posterior.problem.design.terms:
        if isinstance(term, Plain):
            for label, run, _ in term.columns_by_term():
                by_label.setdefault(label, []).extend(term.names[run])
        else:
            by_label.setdefault(term.label, []).extend(term.slopes())

    labels = [terms] if isinstance(terms, str) or not np.iterable(terms) else list(terms)
    if not labels:
        raise ValueError("terms is empty; name at least one, or leave it out")
    chosen = []
    for label in labels:
        if label not in by_label and f"C({label})" in by_label:
            chosen += by_label[f"C({label})"]
        elif by_label.get(label) or label in names:
            chosen += by_label.get(label) or [label]
        elif label in by_label:
            raise ValueError(
                f"{label!r} has no coefficient or slope in {spelled('summary()')}; plot_effects draws it at each level"
            )
        else:
            raise ValueError(f"the fit has no term or coefficient {label!r}; {suggestion(label, [*by_label, *names])}")
    return list(dict.fromkeys(chosen))


def _draw(ax: "Axes", levels: np.ndarray, mean: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
    if len(levels) >= _FEWEST_FOR_A_BAND:
        ax.fill_between(levels, lower, upper, color=style.BLUE, alpha=0.2, linewidth=0)
    else:
        ax.vlines(levels, lower, upper, color=style.BLUE, alpha=0.45, linewidth=2)
    ax.plot(levels, mean, "o-", color=style.BLUE, ms=3, linewidth=1.2)
    # Zero is drawn unless it lies so far off that it would flatten the curve.
    span = upper.max() - lower.min()
    if lower.min() - span <= 0 <= upper.max() + span:
        style.zero_line(ax)
    ax.set_xlim(max(levels[0] - 0.05, 0), min(levels[-1] + 0.05, 1))
    style.label_x(ax, "quantile level τ")
