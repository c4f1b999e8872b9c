"""What the figures share. Users' labels go through here, so that a '$' in one is never read as mathematics."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, VERMILION, GREY = "#0072B2", "#D55E00", "#777777"
PLAIN: dict[str, Any] = {"parse_math": False}


def panels(
    rows: int, columns: int, width: float = 3.1, height: float = 2.1, **options: Any
) -> tuple["Figure", np.ndarray]:
    """A grid whose panels have a fixed size, so that labels stay readable however many there are."""
    from matplotlib import pyplot  # Slow to import, and it picks a backend.

    size = (max(columns * width + 0.6, 4.5), rows * height + 0.6)
    figure, axes = pyplot.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False, **options)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=8)
    return figure, axes


def notice(text: str) -> "Figure":
    figure, axes = panels(1, 1, height=0.8)
    axes[0, 0].set_axis_off()
    axes[0, 0].text(0.5, 0.5, text, ha="center", va="center")
    return figure


def wrapped(label: object, width: int = 38) -> str:
    return textwrap.fill(str(label), width, max_lines=2, placeholder="…")


def label_x(ax: "Axes", label: object) -> None:
    ax.set_xlabel(wrapped(label), fontsize=9, **PLAIN)


def label_levels(ax: "Axes", levels: Sequence[object]) -> None:
    labels = [text if len(text) <= 16 else text[:15] + "…" for text in map(str, levels)]
    crowded = len(labels) * max(map(len, labels)) > 34
    ax.set_xticks(range(len(labels)), labels, rotation=90 * crowded, fontsize=8 if len(labels) <= 14 else 6.5, **PLAIN)
    ax.set_xlim(-0.6, len(labels) - 0.4)


def label_numbers(ax: "Axes", is_date: bool) -> None:
    from matplotlib import dates, ticker

    if is_date:
        locator = dates.AutoDateLocator(minticks=2, maxticks=5)
        ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    else:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
