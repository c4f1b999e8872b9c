"""The table of inclusion probabilities as a picture."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pymc_staq.results.plots import style

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_inclusion(table: pd.DataFrame) -> "Figure":
    if table.empty:
        return style.notice("The formula has no part to select.")
    values, (rows, levels) = table.to_numpy(), table.shape
    figure, axes = style.panels(1, 1, width=2.4 + 0.6 * levels, height=0.7 + 0.27 * rows)
    ax = axes[0, 0]
    ax.imshow(values, cmap="Blues", vmin=0, vmax=1.1, aspect="auto")
    for (row, column), value in np.ndenumerate(values):
        colour, weight = "white" if value > 0.65 else "black", "bold" if value >= 0.5 else "normal"
        ax.text(column, row, f"{value:.2f}", ha="center", va="center", fontsize=8, color=colour, fontweight=weight)
    terms = table.index.get_level_values("term")
    for row in np.flatnonzero(terms[1:] != terms[:-1]):
        ax.axhline(row + 0.5, color="white", linewidth=2.5)
    ax.set_yticks(range(rows), [style.wrapped(f"{term}, {part}", 34) for term, part in table.index], **style.PLAIN)
    ax.set_xticks(range(levels), [str(tau) for tau in table.columns])
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    style.label_x(ax, "quantile level τ")
    figure.suptitle("Inclusion probability (bold: selected)", fontsize=10)
    return figure
