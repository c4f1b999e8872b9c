"""A scan for the stretch of a covariate in which some values stray farthest from zero."""

from typing import NamedTuple

import numpy as np

FEWEST_ROWS = 4.0
GROWTH = 1.4
"""The windows hold 4, 5.6, 7.8, ... rows."""
LEAST_Z = 2.9
"""What a single window would have to pass."""
MOST_EDGES = 4000
"""A window begins and ends at one of so many places."""


def least_z(scans: int, share: float) -> float:
    """The z-score that a window must pass, if it holds this share of the rows and there are so many scans in all.

    Narrow windows are many, and so must pass more.
    """
    return float(np.sqrt(LEAST_Z**2 + 2 * np.log(scans / share)))


class Window(NamedTuple):
    """A run of sorted rows, and the sum of their values over its standard deviation."""

    z: float
    rows: slice


def highest_windows(
    x: np.ndarray, values: np.ndarray, variances: np.ndarray, weights: np.ndarray, largest_share: float
) -> list[Window]:
    """For each width, the window whose `values` have the highest z-score. Rows with one value of x stay together.

    Parameters
    ----------
    x
        The covariate, sorted. The other arrays are in its order.
    values, variances
        Independent values whose mean would be zero, and their variances.
    weights
        How many rows each one stands for.
    largest_share
        The widest windows hold this share of the rows.
    """
    edges = np.flatnonzero(np.diff(x, prepend=-np.inf))
    edges = np.append(edges[:: 1 + len(edges) // MOST_EDGES], len(x))
    total, variance, rows = (np.append(0.0, np.cumsum(array))[edges] for array in (values, variances, weights))

    windows = []
    width = FEWEST_ROWS
    while width <= largest_share * rows[-1]:
        stops = np.searchsorted(rows, rows + width)
        stops = stops[stops < len(edges)]
        starts = np.arange(len(stops))
        z = (total[stops] - total[starts]) / np.sqrt(np.maximum(variance[stops] - variance[starts], 1e-300))
        best = z.argmax()
        windows.append(Window(float(z[best]), slice(edges[best], edges[stops[best]])))
        width *= GROWTH
    return list({(window.rows.start, window.rows.stop): window for window in windows}.values())
