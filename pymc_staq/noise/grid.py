"""The rows' times on an even grid, on which sums over pairs of rows are convolutions."""

from dataclasses import dataclass

import numpy as np

from pymc_staq.noise.correlation import CELLS_FOR_A_ROW, SPARE_CELLS, Line, spans, time_step
from pymc_staq.problem.structure import Structure

CELLS_FOR_AN_UNEVEN_STEP = 4
"""Times that are off the grid of their median gap get a grid that is this much finer."""
OFF_THE_GRID = 0.1
"""Times are uneven if they miss that grid by more than this share of a step, on average."""


def _lags_with_room(bins: np.ndarray, groups: np.ndarray) -> int:
    """How many lags, in bins, the groups' `Line` has room for: the whole span, halved until it has few enough cells."""
    order = np.lexsort([bins, groups])
    gaps = np.where(np.diff(groups[order]) == 0, np.diff(bins[order]), np.inf)
    lags = int(bins.max())
    # This counts a line's cells: it shortens each gap to at most `lags` + 1, and ends with `lags` empty cells.
    while lags > 1 and np.minimum(gaps, lags + 1).sum() + lags > CELLS_FOR_A_ROW * len(bins) + SPARE_CELLS:
        lags //= 2
    return lags


@dataclass(frozen=True, eq=False)
class Grid:
    """Each row's bin of time, and its cluster."""

    step: float
    """The usual time between a cluster's rows."""
    width: float
    """The time that one bin spans."""
    bins: np.ndarray
    groupings: tuple[np.ndarray, ...]
    """Each row's cluster and then, in a panel, one group of all rows."""
    lines: tuple[Line, ...]
    """A line for each grouping, with as many lags as there is room for."""
    has_clock: bool  # Whether times are in seconds, and not plain numbers.

    @classmethod
    def of(cls, structure: Structure) -> "Grid":
        """Bin the times. The width doubles until there is room for lags up to a third of a cluster's mean span."""
        time = structure.time
        if time is None:  # A cluster's rows then share one bin, and nothing joins the clusters.
            cluster = structure.cluster
            assert cluster is not None
            bins, line = np.zeros_like(cluster), Line(cells=cluster, lags=0)
            return cls(step=1.0, width=1.0, bins=bins, groupings=(cluster,), lines=(line,), has_clock=False)
        one_group = np.zeros(len(time), dtype=np.int64)
        groupings = (one_group,) if structure.cluster is None else (structure.cluster, one_group)
        step = width = time_step(time, groupings[0])
        if np.abs(time / step - np.rint(time / step)).mean() > OFF_THE_GRID:
            width = step / CELLS_FOR_AN_UNEVEN_STEP
        while True:
            bins = np.rint(time / width).astype(np.int64)
            lags = [_lags_with_room(bins, groups) for groups in groupings]
            mean_spans = [spans(bins, groups)[1] // (groups.max() + 1) for groups in groupings]  # [1] is their sum.
            needed = [span // 3 for span in mean_spans]
            if all(np.greater_equal(lags, needed)):
                break
            width *= 2
        lines = tuple(Line.of(bins, groups, count) for groups, count in zip(groupings, lags, strict=True))
        return cls(
            step=max(step, width),
            width=width,
            bins=bins,
            groupings=groupings,
            lines=lines,
            has_clock=structure.has_clock,
        )

    @property
    def is_panel(self) -> bool:
        return len(self.lines) == 2  # The rows have both times and clusters.

    @property
    def bins_in_a_step(self) -> int:
        return round(self.step / self.width)
