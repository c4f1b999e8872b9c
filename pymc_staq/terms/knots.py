"""Where a spline's knots go: evenly, where the user says, or partly where the rows are.

The paper's knots are even, which leaves most rows of a skewed covariate in one or two intervals. Knots at its quantiles
would leave the long tail in one. The default, "blend", lies between the two.

An array of knots is in the covariate's units, and has both ends. None stands for even knots.
"""

from typing import Any

import numpy as np
import pandas as pd

from pymc_staq.data.columns import ROUNDING, distinct_values
from pymc_staq.formula.expression import FLOAT_LIMIT
from pymc_staq.support import checks, limits
from pymc_staq.terms.bspline import DEGREE
from pymc_staq.terms.building import FEWEST_FUNCTIONS
from pymc_staq.terms.covariates import Numeric

PLACEMENTS = ("even", "blend")
"""The words that the option ``knots`` takes."""

_BINS = 17
"""Crowding is judged in this many equal stretches of the range: the intervals of the default twenty functions."""
_CROWDED = (0.12, 0.45)
"""Knots start to follow the rows when the fullest stretch holds the first share of them, and follow them most from the
second on. Even knots fit a roughly normal covariate at least as well."""
_MOST_FOLLOWING = 0.5
"""The largest weight of the rows' distribution in the blend. The rest keeps knots in the tail."""
_CHANCE_CROWDING = 0.15
"""The root of this over the number of rows is taken off the fullest share, since a small sample is crowded by chance.
That is about 1.6 standard errors of an even share."""
_LARGEST_ATOM = 1 / (2 * _BINS)
"""One value counts for at most half of an even share. Knots piled on an atom, such as dry days, resolve nothing."""
_STEEPEST = 3.0
"""Spare knots go where an interval is this many times as wide as its neighbour."""
_MOST_GROWTH = 2.0
"""The interval that a spare knot makes is at most this many times as wide as its narrow neighbour."""
_NARROW = 1e-3
"""A curve whose rows span less than this share of the covariate's range is built on their range."""
_PHASE_DIGITS = 9
"""Phases are rounded to this many digits before they are counted, so that 0.999... is the same phase as 0."""


def default_functions(n_distinct: int, most: int) -> int:
    """The number of functions when k is not given: `most`, unless the covariate has fewer values to tell apart."""
    return min(most, max(n_distinct, FEWEST_FUNCTIONS))


# The user's knots


def read_knots(options: dict[str, Any], default: str, text: str) -> str | list[Any]:
    """The option ``knots`` of the term `text`, checked as far as that needs no data."""
    knots = default if options["knots"] is None else options["knots"]
    if knots == "adaptive" or (isinstance(knots, list) and "adaptive" in knots):
        raise ValueError(
            f"in {text}, only the knots of s() can be 'adaptive'; write 'blend', 'even' or a list of knots"
        )
    if not (isinstance(knots, list) or knots in PLACEMENTS):
        raise ValueError(
            f"in {text}, knots must be 'adaptive', 'even', 'blend' or a list of interior knots; k sets their number"
        )
    return knots


def _dated_knots(knots: list[Any], covariate: Numeric, text: str) -> np.ndarray:
    """Knots written as dates, in the covariate's numbers."""
    advice = f"in {text}, knots must be dates such as '2020-06-01', like the column."
    if not all(isinstance(knot, str) for knot in knots):
        raise ValueError(advice)
    try:
        zone = covariate.decode(np.array([covariate.lo])).tz
        times = [pd.Timestamp(knot) for knot in knots]
        # Without an offset, a knot is read on the column's clock.
        times = [time if time.tz else time.tz_localize(zone) for time in times]
        return covariate.encode(pd.Series(times))
    except ValueError as error:
        raise ValueError(f"{advice} {error}") from None


def given_knots(knots: list[Any], covariate: Numeric, k: int | None, period: float | None, text: str) -> np.ndarray:
    """The user's interior knots, checked and sorted, between the ends of the range or of the period.

    Parameters
    ----------
    knots
        Numbers, or dates as text.
    covariate
        What they are values of.
    k
        The number of functions, if the user gave that too. It must agree with the knots.
    period
        The length of the cycle, if there is one. Its knots are numbers, even for a date.
    text
        The term as it was written, for messages.
    """
    if covariate.is_date and period is None and knots:
        interior = _dated_knots(knots, covariate, text)
    elif all(checks.is_number(knot) and abs(knot) < FLOAT_LIMIT for knot in knots):
        interior = np.array(knots, dtype=float)
    else:
        raise ValueError(f"in {text}, knots must be numbers")

    lo = covariate.lo if period is None else 0.0
    hi = covariate.hi if period is None else period
    is_inside = (lo < interior) & (interior < hi)
    if not is_inside.all():
        stray = knots[np.argmin(is_inside)]
        range_text = covariate.range_text if period is None else f"0 to {period:g}"
        raise ValueError(f"in {text}, the knot {stray!r} is not strictly inside the range {range_text}")
    if len(np.unique(interior)) < len(interior):
        raise ValueError(f"in {text}, a knot is given twice")

    with_ends = np.r_[lo, np.sort(interior), hi]
    n_functions = count_functions(with_ends, period)
    if not FEWEST_FUNCTIONS <= n_functions <= limits.SPLINE_FUNCTIONS:
        raise ValueError(
            f"in {text}, the knots make {n_functions} functions, not from {FEWEST_FUNCTIONS} to "
            f"{limits.SPLINE_FUNCTIONS}"
        )
    if k is not None and k != n_functions:
        raise ValueError(f"in {text}, the knots make {n_functions} functions, but k is {k}; leave k out")
    return with_ends


def count_functions(knots: np.ndarray, period: float | None) -> int:
    """The number of B-splines on these knots. In a cycle, the last three are the first three."""
    n_intervals = len(knots) - 1
    return n_intervals + DEGREE if period is None else n_intervals


# Knots that follow the rows


def distinct_points(x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sorted values that differ by more than rounding error, and the weight of the rows at each."""
    values, value_of_row = np.unique(x, return_inverse=True)
    starts_point = np.ones(len(values), dtype=bool)
    starts_point[1:] = np.diff(values) > ROUNDING * np.abs(values[1:])
    point_of_value = np.cumsum(starts_point) - 1
    return values[starts_point], np.bincount(point_of_value[value_of_row], weights)


def _capped_shares(mass: np.ndarray, cap: float) -> np.ndarray:
    """Shares in proportion to `mass`, but none above `cap`. If there are too few for that, they are equal."""
    descending = np.sort(mass)[::-1]
    # With the i largest cut down to the cap, the others have this much mass, and this share is left for them.
    mass_left = np.cumsum(descending[::-1])[::-1]
    share_left = 1 - cap * np.arange(len(mass))
    is_enough_cut = (share_left > 0) & (descending * share_left <= cap * mass_left)
    if is_enough_cut.any():
        n_cut = np.argmax(is_enough_cut)
        ceiling = cap * mass_left[n_cut] / share_left[n_cut]
    else:
        ceiling = descending[-1]
    capped = np.minimum(mass, ceiling)
    return capped / capped.sum()


def _distribution_function(mass: np.ndarray) -> np.ndarray:
    """F at each point: the middle of its step, with atoms capped, and stretched to run from 0 to 1."""
    shares = _capped_shares(mass, _LARGEST_ATOM)
    middles = np.cumsum(shares) - shares / 2
    return (middles - middles[0]) / (middles[-1] - middles[0])


def _graded(knots: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Move knots that have no rows round them to where the widths jump. A spline flattens out at such a jump.

    Each knot moves at most once, so the loop ends.
    """
    has_moved = np.zeros(len(knots), dtype=bool)
    while len(knots) > 3:
        # Entry i of these arrays belongs to the interior knot i + 1, which lies between the intervals i and i + 1.
        widths = np.diff(knots)
        log_jumps = np.diff(np.log(widths))
        points_around = np.searchsorted(points, knots[2:], "left") - np.searchsorted(points, knots[:-2], "right")
        is_spare = (points_around == 0) & ~has_moved[1:-1]

        steepest = int(np.argmax(np.abs(log_jumps)))
        log_jump = log_jumps[steepest]
        is_spare[steepest] = False
        if abs(log_jump) < np.log(_STEEPEST) or not is_spare.any():
            break

        # The new knot cuts a piece off the wider interval, next to the narrower one.
        growth = min(_MOST_GROWTH, np.exp(abs(log_jump) / 2))
        step = widths[steepest] if log_jump > 0 else -widths[steepest + 1]
        new_knot = knots[steepest + 1] + growth * step

        old_place = np.argmax(is_spare) + 1
        knots = np.delete(knots, old_place)
        has_moved = np.delete(has_moved, old_place)
        new_place = np.searchsorted(knots, new_knot)
        knots = np.insert(knots, new_place, new_knot)
        has_moved = np.insert(has_moved, new_place, True)
    return knots


def blended_knots(x: np.ndarray, weights: np.ndarray, lo: float, hi: float, intervals: int) -> np.ndarray | None:
    """Knots from `lo` to `hi` at equal steps in s F(x) + (1 − s) (x − lo) / (hi − lo).

    F is x's weighted distribution function, and s rises from 0 to ½ as the rows get more crowded. The result is None,
    which leaves the knots even, if s is zero or if two knots would coincide.
    """
    points, mass = distinct_points(x, weights)
    if len(points) < 3:
        return None
    cdf = _distribution_function(mass)
    bin_shares = np.diff(np.interp(np.linspace(lo, hi, _BINS + 1), points, cdf))
    crowding = bin_shares.max() - np.sqrt(_CHANCE_CROWDING / weights.sum())
    s = np.interp(crowding, _CROWDED, [0, _MOST_FOLLOWING])
    if s == 0:
        return None

    # The blend is linear between these nodes, so interpolation inverts it exactly.
    nodes = np.unique(np.r_[lo, points, hi])
    blend = s * np.interp(nodes, points, cdf) + (1 - s) * (nodes - lo) / (hi - lo)
    interior = np.interp(np.arange(1, intervals) / intervals, blend, nodes)
    knots = np.r_[lo, interior, hi]
    if not (np.diff(knots) > 0).all():
        return None
    return _graded(knots, points)


def automatic_knots(
    placement: str, x: np.ndarray, weights: np.ndarray, covariate: Numeric, k: int
) -> np.ndarray | None:
    """The knots of `k` functions for one of the `PLACEMENTS`. None stands for even ones over the covariate's range."""
    n_intervals = k - DEGREE
    is_narrow = np.ptp(x) < _NARROW * (covariate.hi - covariate.lo)
    lo = x.min() if is_narrow else covariate.lo
    hi = x.max() if is_narrow else covariate.hi
    knots = blended_knots(x, weights, lo, hi, n_intervals) if placement == "blend" else None
    if knots is None and is_narrow:
        return np.linspace(lo, hi, n_intervals + 1)
    return knots


def count_distinct(x: np.ndarray, weights: np.ndarray, asked: str | np.ndarray, period: float | None) -> int:
    """How many values of x, or phases of the cycle, the basis can tell apart. `asked` is as in `place_knots`."""
    if period is not None:
        phases = np.round(x / period % 1, _PHASE_DIGITS) % 1
        return distinct_values(phases)
    if isinstance(asked, str) and asked == "even":
        return distinct_values(x)
    points, _ = distinct_points(x, weights)
    return len(points)


def place_knots(
    asked: str | np.ndarray,
    covariate: Numeric,
    x: np.ndarray,
    weights: np.ndarray,
    *,
    k: int | None,
    most: int,
    n_distinct: int,
    period: float | None,
) -> tuple[int, np.ndarray | None]:
    """The number of functions, and their knots.

    `asked` is "even", "blend", or the user's knots with both ends. Without `k` there are `most` functions, or fewer if
    x has fewer distinct values.
    """
    if isinstance(asked, np.ndarray):
        return count_functions(asked, period), asked
    k = k or default_functions(n_distinct, most)
    if period is None:
        return k, automatic_knots(asked, x, weights, covariate, k)
    if asked == "blend":
        return k, blended_knots(x % period, weights, lo=0, hi=period, intervals=k)
    return k, None
