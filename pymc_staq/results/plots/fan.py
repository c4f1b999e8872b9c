"""The fan chart: a distribution's median and intervals along time, with the readings."""

from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pymc_staq.results.forecasts.forecast import Known
from pymc_staq.results.forecasts.readings import Timeline, responses
from pymc_staq.results.laws.margins import Margins
from pymc_staq.results.plots import style
from pymc_staq.support.messages import ModelWarning, warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SHADES = {0.98: "#D6E7F2", 0.9: "#A6CBE3", 0.5: "#66A9D1"}
"""The intervals' probabilities and colours, from the widest."""
LEVELS = sorted({0.5} | {round((1 + side * prob) / 2, 3) for prob in SHADES for side in (-1, 1)})
MOST_PANELS = 12
EARLIER_READINGS = 30
"""Besides those among the rows, this many of the readings before them are shown, if they are near."""
LONGEST_BRIDGED_GAP = 3
"""The fan is broken where rows are more than this many usual steps apart."""
MANY_POINTS = 500


class _Rows(NamedTuple):
    """The complete rows of a distribution, as a chart needs them."""

    time: np.ndarray
    cluster: np.ndarray
    quantiles: np.ndarray
    """Row × each of `LEVELS`."""
    observed: np.ndarray
    threshold: np.ndarray


def _observed(margins: Margins) -> np.ndarray:
    """The rows' own responses, if their table has them."""
    with suppress(ValueError):
        return responses(margins.law, margins.table, "data")[margins.rows.complete]
    return np.full(len(margins.places), np.nan)


def _runs(time: np.ndarray) -> list[np.ndarray]:
    """The positions of sorted times, in stretches without a long gap."""
    gaps = np.diff(time)
    usual = np.median(gaps[gaps > 0]) if gaps.any() else 0
    return np.split(np.arange(len(time)), np.flatnonzero(gaps > LONGEST_BRIDGED_GAP * usual) + 1)


def _draw_fan(ax: "Axes", x: np.ndarray, quantiles: np.ndarray, runs: list[np.ndarray]) -> None:
    """Bands along each run of rows, and a bar for each row that stands alone."""
    alone = np.array([run[0] for run in runs if len(run) == 1], dtype=int)
    breaks = np.array([run[0] for run in runs[1:]], dtype=int)
    broken_x = np.insert(x, breaks, x[breaks])
    broken = np.insert(quantiles, breaks, np.nan, axis=0)
    bar_width = float(np.clip(250 / len(x), 0.5, 8))
    for rank, (prob, colour) in enumerate(SHADES.items()):
        ax.fill_between(broken_x, broken[:, rank], broken[:, -1 - rank], color=colour, lw=0, label=f"{prob:.0%}")
        ax.vlines(x[alone], quantiles[alone, rank], quantiles[alone, -1 - rank], color=colour, lw=bar_width, zorder=1)
    ax.plot(broken_x, broken[:, len(SHADES)], color=style.BLUE, linewidth=1, label="median")
    ax.plot(x[alone], quantiles[alone, len(SHADES)], "_", color=style.BLUE, markersize=bar_width)


def _shown_readings(known: Known, cluster: int, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The times and values of a cluster's readings among and round the sorted `time`."""
    of_cluster = known.readings.take(known.readings.cluster == cluster)
    steps = np.diff(np.unique(of_cluster.time))
    margin = EARLIER_READINGS * np.median(steps) if len(steps) else np.inf
    is_near = (of_cluster.time >= time[0] - margin) & (of_cluster.time <= time[-1] + margin)
    return of_cluster.time[is_near], of_cluster.y[is_near]


def _draw_panel(ax: "Axes", rows: _Rows, timeline: Timeline | None, known: Known | None) -> None:
    """One cluster's rows, in the order of their times. Without a timeline, those are the rows' positions."""
    x = rows.time if timeline is None else np.asarray(timeline.on_axis(rows.time))
    is_series = timeline is not None
    _draw_fan(ax, x, rows.quantiles, _runs(rows.time) if is_series else list(np.arange(len(x))[:, None]))
    size = 3 if len(x) < MANY_POINTS else 1

    is_apart = ~np.isnan(rows.observed)
    if known is not None and timeline is not None:
        time, y = _shown_readings(known, rows.cluster[0], rows.time)
        if len(time):
            ax.plot(np.asarray(timeline.on_axis(time)), y, "o", color=style.NEARLY_BLACK, ms=size, label="reading")
        is_apart &= known.horizon is None
    if is_apart.any():
        label = "reading" if known is None else "reading, not used"
        ax.plot(x[is_apart], rows.observed[is_apart], "o", mfc="none", color=style.DARK_GREY, ms=size, label=label)

    line: dict[str, Any] = {"color": style.VERMILION, "linewidth": 1, "linestyle": "--", "label": "threshold"}
    if (rows.threshold == rows.threshold[0]).all():
        ax.axhline(rows.threshold[0], **line)
    elif not np.isnan(rows.threshold).all():
        ax.plot(x, rows.threshold, drawstyle="steps-mid", **line)
    style.number_ticks(ax, is_date=x.dtype.kind == "M")


def _heading(response: str, known: Known | None) -> str:
    if known is None:
        return f"The distribution of {response}, given the covariates"
    if known.horizon is None:
        return f"The forecast of {response}, given the covariates and the readings"
    return f"The forecast of {response}, given the covariates and the readings at least {known.horizon} earlier"


def plot(
    margins: Margins,
    quantiles: Mapping[float, np.ndarray],
    *,
    response: str,
    known: Known | None,
    threshold: np.ndarray,
    ax: Any,
) -> "Figure":
    """Draw the complete rows' `quantiles` at `LEVELS`, with a panel for each cluster. See `Distribution.plot`."""
    problem = margins.law.posterior.problem
    complete = margins.rows.complete
    if not len(complete):
        return style.notice("No row has all its covariates.", ax)
    timeline: Timeline | None = Timeline(problem) if known is None else known.timeline
    table = margins.table
    if timeline is not None and problem.time is not None and timeline.is_in(table):
        time, cluster = timeline.read(timeline.select(table, "data").iloc[complete], "data")
    else:
        timeline = None
        time = complete + 1.0
        cluster = np.zeros(len(complete), dtype=np.int64)
    rows = _Rows(time, cluster, np.column_stack([quantiles[q] for q in LEVELS]), _observed(margins), threshold)

    clusters = np.unique(cluster)
    shown = clusters[:MOST_PANELS]
    across = 1 if len(shown) <= 3 else 2
    figure, axes = style.canvas(ax, len(shown), across, width=7.5 / across**0.5, height=3 if len(shown) == 1 else 2)
    order = np.argsort(time, kind="stable")
    for panel, code in zip(axes, shown, strict=True):
        members = order[cluster[order] == code]
        _draw_panel(panel, _Rows(*(array[members] for array in rows)), timeline, known)
        style.label_x(panel, "row, in the data's order" if timeline is None else timeline.axis_label)
        style.label_y(panel, response)
        if timeline is not None and problem.cluster is not None:
            name = style.wrapped(f"{problem.cluster} = {timeline.clusters[code]}", 60, most_lines=1)
            panel.set_title(name, fontsize=9, **style.PLAIN_TEXT)

    entries = {entry.get_label(): entry for panel in axes for entry in panel.get_legend_handles_labels()[0]}
    style.legend(figure, None if ax is None else axes[0], list(entries.values()), columns=len(entries))
    left_out = f"Shown are the first {len(shown)} of {len(clusters)} clusters." if len(shown) < len(clusters) else ""
    if ax is None:
        style.title(figure, _heading(response, known), left_out)
    elif left_out:
        warn(ModelWarning(left_out))
    return figure
