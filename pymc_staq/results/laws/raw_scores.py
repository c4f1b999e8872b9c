"""A row's fitted quantiles as a map between its response and a *raw score*.

The sorted quantiles are joined by straight lines against their levels' normal scores Φ⁻¹(τ), and the lines go on
beyond the outer levels. Were the noise normal and the fit exact, a row's raw score would be standard normal.

The levels are fitted apart, so the distance between two of a row's quantiles holds both their errors. Each slope is
therefore moved towards the one that is typical of the row's noise scale, as far as those errors could explain.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_staq.problem.problem import Problem
from pymc_staq.support import robust
from pymc_staq.support.levels import middle_level

INNER_DISTANCE = 0.4
"""A tail's slope is measured from the level nearest this far inside the outer one, as the median is from 0.9."""
LEAST_SPAN = 0.5
"""Levels whose normal scores are closer than this say nothing of a tail's slope."""
LEAST_SLOPE = 0.2
"""No slope counts as less than this share of the one that is typical of its noise scale, since quantiles can touch."""
LEAST_SLOPE_OF_RESPONSE = 1e-9
"""Nor is a typical one less than this share of the response's robust spread."""


@dataclass(frozen=True, eq=False)
class Lines:
    """Each row's broken line. The methods take arrays of row × anything, and the `rows` that these belong to."""

    level_scores: np.ndarray
    """Φ⁻¹(τ) for each level."""
    corners: np.ndarray
    """Row × level: the line's value at each level."""
    slopes: np.ndarray
    """Row × (levels + 1): its positive slope before each level, and after the last."""

    def value(self, raw: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The value at each raw score."""
        piece = np.searchsorted(self.level_scores, raw, side="right")
        corner = np.maximum(piece - 1, 0)  # A piece starts at the level before it. The first has only the one after.
        rows = rows[:, None]
        return self.corners[rows, corner] + self.slopes[rows, piece] * (raw - self.level_scores[corner])

    def raw_score(self, value: np.ndarray) -> np.ndarray:
        """The raw score of one value for each of the rows."""
        piece = (self.corners <= value[:, None]).sum(axis=1)
        corner = np.maximum(piece - 1, 0)
        rows = np.arange(len(value))
        with np.errstate(over="ignore"):
            return self.level_scores[corner] + (value - self.corners[rows, corner]) / self.slopes[rows, piece]


def spans(levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the two levels whose quantiles give each piece's slope, as (starts, stops).

    An inner piece has its own two ends. The first and last pieces are the tails, and reach `INNER_DISTANCE` inwards.
    """
    last = len(levels) - 1
    if last == 0:
        return np.zeros(2, int), np.zeros(2, int)
    above_lowest = 1 + np.argmin(np.abs(levels[1:] - (levels[0] + INNER_DISTANCE)))
    below_highest = np.argmin(np.abs(levels[:-1] - (levels[-1] - INNER_DISTANCE)))
    inner = np.arange(last)
    return np.r_[0, inner, below_highest], np.r_[above_lowest, inner + 1, last]


def _slopes_between(levels: np.ndarray, quantiles: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each piece's slope as the sorted quantiles alone give it, which with one level is zero, and its variance."""
    start, stop = spans(levels)
    scores = special.ndtri(levels)
    distance = np.where(stop > start, scores[stop] - scores[start], 1)
    slopes = (quantiles[:, stop] - quantiles[:, start]) / distance
    return slopes, (variances[:, stop] + variances[:, start]) / distance**2


def _log_departures(slopes: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """log(slope / typical slope), with the ratio kept at `LEAST_SLOPE` or more."""
    return np.log(np.maximum(slopes / typical, LEAST_SLOPE))


def _reliance(departure: np.ndarray, error: np.ndarray) -> np.ndarray:
    """The weight of a row's own log slope: the slopes' variance `departure`, over that plus the row's `error`."""
    return departure / (departure + error + np.finfo(float).tiny)


@dataclass(frozen=True, eq=False)
class LineRule:
    """How a fit's quantiles become lines."""

    levels: np.ndarray
    typical_slopes: np.ndarray
    """Each piece's median slope over the fitted rows, for a noise scale of one."""
    departure: np.ndarray
    """For each piece, the mean square of the fitted rows' log slopes round the typical ones."""

    @classmethod
    def estimate(
        cls, problem: Problem, levels: np.ndarray, quantiles: np.ndarray, variances: np.ndarray, scale: np.ndarray
    ) -> "LineRule":
        """Make the rule from the fitted rows. The arguments are as in `lines`."""
        weights = problem.weights
        quantiles = np.sort(quantiles, axis=1)
        slopes, _ = _slopes_between(levels, quantiles, variances)
        typical = np.array([robust.quantile(piece / scale, 0.5, weights) for piece in slopes.T])

        start, stop = spans(levels)
        # A tail whose two levels are too close takes the residuals' spread as its slope, and no row departs from it.
        is_measured = special.ndtri(levels[stop]) - special.ndtri(levels[start]) >= LEAST_SPAN
        is_measured[1:-1] = True  # The inner pieces, however short.
        residuals = (problem.y - quantiles[:, middle_level(levels)]) / scale
        typical[~is_measured] = robust.spread(residuals, weights)
        typical = np.maximum(typical, LEAST_SLOPE_OF_RESPONSE * problem.spread)

        departures = _log_departures(slopes, typical * scale[:, None])
        return cls(levels, typical, departure=is_measured * np.average(departures**2, axis=0, weights=weights))

    def lines(self, quantiles: np.ndarray, variances: np.ndarray, scale: np.ndarray) -> Lines:
        """Join some rows' quantiles.

        The quantiles' own variance is added to each squared slope, as for a sum of normal laws, so a row that the fit
        knows less about is wider. `quantiles` and `variances`, row × level, are their posterior means and variances.
        `scale` is each row's noise scale. Where that is NaN, its quantiles' own spread stands in.
        """
        quantiles = np.sort(quantiles, axis=1)
        own_slopes, errors = _slopes_between(self.levels, quantiles, variances)
        own_scale = np.maximum(np.mean(own_slopes / self.typical_slopes, axis=1), LEAST_SLOPE)  # Typically 1.
        typical = self.typical_slopes * np.where(np.isnan(scale), own_scale, scale)[:, None]
        log_slope_variance = errors / typical**2
        reliance = _reliance(self.departure, log_slope_variance)
        slopes = typical * np.exp(reliance * _log_departures(own_slopes, typical))

        pieces = np.arange(len(self.levels) + 1)
        variance_before = variances[:, np.maximum(pieces - 1, 0)]
        variance_after = variances[:, np.minimum(pieces, len(self.levels) - 1)]
        slopes = np.sqrt(slopes**2 + (variance_before + variance_after) / 2)

        # The middle level's quantile stays where it is, and the others follow from the slopes.
        scores = special.ndtri(self.levels)
        corners = np.zeros_like(quantiles)
        corners[:, 1:] = np.cumsum(slopes[:, 1:-1] * np.diff(scores), axis=1)
        middle = [middle_level(self.levels)]
        corners += quantiles[:, middle] - corners[:, middle]
        return Lines(level_scores=scores, corners=corners, slopes=slopes)
