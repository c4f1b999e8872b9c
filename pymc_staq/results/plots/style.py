"""What the figures share. Users' labels go through here, so that a '$' in one is never read as mathematics."""

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, VERMILION, GREY = "#0072B2", "#D55E00", "#777777"
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
MOST_LABELS = 24
"""A factor with more levels than this has them ranked along the axis, and not named."""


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


def given_axes(ax: Any) -> list["Axes"]:
    """The caller's axes as a flat list."""
    from matplotlib.axes import Axes

    axes = list(np.ravel(np.array(ax, dtype=object)))
    if not axes or not all(isinstance(own, Axes) for own in axes):
        raise ValueError(f"ax must be Matplotlib axes, or a list or array of them, not {type(ax).__name__}")
    return axes


def canvas(ax: Any, count: int, across: int, **size: float) -> tuple["Figure", list["Axes"]]:
    """`count` axes and their figure: the first of the caller's, or a new grid with `across` in a row."""
    if ax is None:
        figure, grid = panels(math.ceil(count / across), across, **size)
        for spare in grid.flat[count:]:
            spare.remove()
        return figure, list(grid.flat[:count])
    axes = given_axes(ax)
    if len(axes) < count:
        raise ValueError(f"this plot has {count} panels, but ax holds {len(axes)}; pass one axes for each")
    return cast("Figure", axes[0].get_figure(root=True)), axes[:count]


def notice(text: str, ax: Any = None) -> "Figure":
    figure, (own,) = canvas(ax, 1, 1, height=0.8)
    own.set_axis_off()
    own.text(0.5, 0.5, text, ha="center", va="center", transform=own.transAxes)
    return figure


def legend(figure: "Figure", inside: "Axes | None", entries: list[Any], columns: int, size: int = 8) -> None:
    """Below a figure of our own, or else `inside` one of the caller's axes, in that font `size`."""
    if inside is None:
        figure.legend(handles=entries, loc="outside lower center", ncols=columns, frameon=False, fontsize=9)
    else:
        inside.legend(handles=entries, frameon=False, fontsize=size)


def title(figure: "Figure", *lines: str) -> None:
    """A heading, wrapped to the figure's width."""
    width = int(figure.get_figwidth() * 12.5)
    text = "\n".join(textwrap.fill(line, width, max_lines=4, placeholder="…") for line in lines if line)
    figure.suptitle(text, fontsize=10, **PLAIN)


def level_colours(count: int) -> list[Any]:
    """Colours in the order of the levels, which also differ in lightness."""
    from matplotlib import colormaps

    if count <= 3:
        return [[BLUE], [BLUE, VERMILION], [BLUE, "#222222", VERMILION]][count - 1]
    return list(colormaps["viridis"](np.linspace(0, 0.85, count)))


def spaced(count: int, most: int) -> np.ndarray:
    """At most `most` evenly spaced positions among `count`, with both ends."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def wrapped(label: object, width: int = 38, lines: int = 2) -> str:
    return "\n".join(
        textwrap.fill(line, width, max_lines=lines, placeholder="…") for line in str(label).split("\n")[:3]
    )


def inches(ax: "Axes") -> np.ndarray:
    """The width and height of the axes, before the figure is laid out."""
    return np.array(ax.bbox.size) / ax.figure.dpi


def label_x(ax: "Axes", label: object) -> None:
    ax.set_xlabel(wrapped(label, max(int(17 * inches(ax)[0]), 30), 3), fontsize=9, **PLAIN)


def label_y(ax: "Axes", label: object) -> None:
    ax.set_ylabel(wrapped(label, max(int(17 * inches(ax)[1]), 26), 3), fontsize=9, **PLAIN)


def label_levels(ax: "Axes", levels: Sequence[object]) -> None:
    labels = [text if len(text) <= 16 else text[:15] + "…" for text in map(str, levels)]
    crowded = len(labels) * max(map(len, labels)) > 34
    ax.set_xticks(range(len(labels)), labels, rotation=90 * crowded, fontsize=8 if len(labels) <= 14 else 6.5, **PLAIN)
    ax.set_xlim(-0.6, len(labels) - 0.4)


def label_numbers(ax: "Axes", is_date: bool, side: str = "x") -> None:
    from matplotlib import dates, ticker

    axis = ax.xaxis if side == "x" else ax.yaxis
    if is_date:
        locator = dates.AutoDateLocator(minticks=2, maxticks=5)
        axis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    else:
        axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
