"""Where a spline's knots go: evenly, where the user says, or partly where the rows are."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_staq.support import checks, limits
from pymc_staq.terms.base import Numeric

CROWDED = 0.12, 0.45
"""Knots start to follow the rows when a seventeenth of the range holds the first share of them, and do so by half
from the second on. Even knots fit a roughly normal covariate at least as well."""
STEEPEST = 3.0
"""Spare knots go where an interval is this many times as wide as its neighbour."""
NARROW = 1e-3
"""A curve whose own rows span less than this share of the covariate's range is built on their range."""


def read_knots(options: dict[str, Any], default: str, text: str) -> str | list[Any]:
    """Check the option ``knots`` as far as that needs no data."""
    knots = default if options["knots"] is None else options["knots"]
    if not (isinstance(knots, list) or knots in ("even", "blend")):
        raise ValueError(f"in {text}, knots must be 'even', 'blend' or a list of interior knots; k sets their number")
    return knots


def given_knots(knots: list[Any], covariate: Numeric, k: int | None, period: float | None, text: str) -> np.ndarray:
    """The user's interior knots, between the ends of the range or of the period."""
    lo, hi = (covariate.lo, covariate.hi) if period is None else (0.0, period)
    if covariate.is_date and period is None and knots:
        try:
            if not all(isinstance(knot, str) for knot in knots):
                raise ValueError
            zone, times = covariate.decode(np.array([lo])).tz, [pd.Timestamp(knot) for knot in knots]
            # Without an offset, a knot is read on the column's own clock.
            inner = covariate.encode(pd.Series([time if time.tz else time.tz_localize(zone) for time in times]))
        except ValueError as error:
            raise ValueError(f"in {text}, knots must be dates such as '2020-06-01', like the column. {error}") from None
    elif all(checks.is_number(knot) and abs(knot) < 1e308 for knot in knots):
        inner = np.array(knots, dtype=float)
    else:
        raise ValueError(f"in {text}, knots must be numbers")
    if not (inside := (lo < inner) & (inner < hi)).all():
        span = covariate.range_text if period is None else f"0 to {period:g}"
        raise ValueError(f"in {text}, the knot {knots[np.argmin(inside)]!r} is not strictly inside the range {span}")
    if len(np.unique(inner)) < len(inner):
        raise ValueError(f"in {text}, a knot is given twice")
    functions = len(inner) + (4 if period is None else 1)
    if not 4 <= functions <= limits.SPLINE_FUNCTIONS:
        raise ValueError(f"in {text}, the knots make {functions} functions, not from 4 to {limits.SPLINE_FUNCTIONS}")
    if k not in (None, functions):
        raise ValueError(f"in {text}, the knots make {functions} functions, but k is {k}; leave k out")
    return np.r_[lo, np.sort(inner), hi]


def distinct_points(x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values that differ by more than rounding error, and their weights."""
    points, place = np.unique(x, return_inverse=True)
    first = np.r_[True, np.diff(points) > 1e-12 * np.abs(points[1:])]
    return points[first], np.bincount((np.cumsum(first) - 1)[place], weights)


def _shares(mass: np.ndarray, most: float) -> np.ndarray:
    """Shares of which none is far above `most`. Knots piled on an atom, such as dry days, would resolve nothing."""
    largest = np.sort(mass)[::-1]
    rest = np.cumsum(largest[::-1])[::-1]
    # With the i largest cut down to the limit, the others hold what is left.
    left = 1 - most * np.arange(len(mass))
    fits = np.flatnonzero((left > 0) & (largest * left <= most * rest))
    capped = np.minimum(mass, most * rest[fits[0]] / left[fits[0]] if len(fits) else largest[-1])
    return capped / capped.sum()


def _graded(knots: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Move knots that have no rows round them to where the widths jump. A spline flattens out at such a jump."""
    moved = np.zeros(len(knots), dtype=bool)
    while len(knots) > 3:
        widths = np.diff(knots)
        jumps = np.diff(np.log(widths))
        at = int(np.argmax(np.abs(jumps)))
        held = np.searchsorted(points, knots[2:], "left") - np.searchsorted(points, knots[:-2], "right")
        spare = np.setdiff1d(np.flatnonzero((held == 0) & ~moved[1:-1]), at) + 1
        if abs(jumps[at]) < np.log(STEEPEST) or not len(spare):
            break
        growth = min(2.0, np.exp(abs(jumps[at]) / 2))
        new = knots[at + 1] + growth * (widths[at] if jumps[at] > 0 else -widths[at + 1])
        knots, moved = np.delete(knots, spare[0]), np.delete(moved, spare[0])
        place = np.searchsorted(knots, new)
        knots, moved = np.insert(knots, place, new), np.insert(moved, place, True)
    return knots


def blended_knots(x: np.ndarray, weights: np.ndarray, lo: float, hi: float, intervals: int) -> np.ndarray | None:
    """Equal steps in s F(x) + (1 − s) (x − lo) / (hi − lo), where F is x's distribution function and s is up to ½.

    None if s is zero, which leaves the knots even.
    """
    points, mass = distinct_points(x, weights)
    if len(points) < 3:
        return None
    share = _shares(mass, 1 / 34)
    below = np.cumsum(share) - share / 2
    below = (below - below[0]) / (below[-1] - below[0])
    fullest = np.diff(np.interp(np.linspace(lo, hi, 18), points, below)).max() - np.sqrt(0.15 / weights.sum())
    following = np.interp(fullest, CROWDED, [0, 0.5])
    if following == 0:
        return None
    nodes = np.unique(np.r_[lo, points, hi])
    blend = following * np.interp(nodes, points, below) + (1 - following) * (nodes - lo) / (hi - lo)
    knots = np.r_[lo, np.interp(np.arange(1, intervals) / intervals, blend, nodes), hi]
    return _graded(knots, points) if (np.diff(knots) > 0).all() else None


def automatic_knots(kind: str, x: np.ndarray, weights: np.ndarray, covariate: Numeric, k: int) -> np.ndarray | None:
    """The knots of `k` functions, ends included. None stands for even ones over the covariate's range."""
    narrow = np.ptp(x) < NARROW * (covariate.hi - covariate.lo)
    lo, hi = (x.min(), x.max()) if narrow else (covariate.lo, covariate.hi)
    knots = blended_knots(x, weights, lo, hi, k - 3) if kind == "blend" else None
    return np.linspace(lo, hi, k - 2) if knots is None and narrow else knots
