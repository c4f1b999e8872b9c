"""Finding the steps and narrow peaks that a fit of the median has missed, from its residuals along each covariate."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from pymc_staq.noise.copula import normal_scores
from pymc_staq.noise.correlation import Correlation
from pymc_staq.noise.learning_rate import FINEST
from pymc_staq.problem.problem import Problem
from pymc_staq.support.windows import highest_windows, least_z
from pymc_staq.terms.features import has_room, with_feature
from pymc_staq.terms.spline import Spline

LEAST_MEAN = 0.2
"""The least size of a window's mean normal score. Among very many rows, a trivial error would be significant."""
LARGEST_SHARE = 0.25
"""The widest window's share of the rows. The spline's first knots can follow anything that is wider."""
NEIGHBOURS = 31
"""The noise's size at a row is judged from the differences between so many rows round it."""
MOST_ROWS = 100_000
"""A larger table is scanned on evenly spaced rows."""


class Feature(NamedTuple):
    """A window in which a curve is off: its z-score, its rows, and the stretch of the covariate that needs knots."""

    z: float
    rows: np.ndarray
    lo: float
    hi: float


def _local_variances(scores: np.ndarray) -> np.ndarray:
    """The local variance of `scores` sorted by a covariate, but at least 1. Differencing removes the curve's error."""
    differences = np.abs(np.diff(scores, append=scores[-2]))
    sd = ndimage.uniform_filter1d(differences, NEIGHBOURS) * np.sqrt(np.pi) / 2  # Normal noise has E|Δ| = 2σ/√π.
    return np.maximum(sd, 1.0) ** 2


def _stretch(x: np.ndarray, rows: slice, period: float | None) -> tuple[float, float]:
    """The range that gets knots: the window `rows` of the sorted covariate `x`, doubled round its middle."""
    ends = (x[0], x[-1]) if period is None else (x[-1] - period, x[0] + period)
    padded = np.r_[ends[0], x, ends[1]]  # padded[i] and padded[i + 1] are x[i - 1] and x[i].
    lo = (padded[rows.start] + padded[rows.start + 1]) / 2  # The window reaches halfway to its neighbours.
    hi = (padded[rows.stop] + padded[rows.stop + 1]) / 2
    return float(lo - (hi - lo) / 2), float(hi + (hi - lo) / 2)


def _worst_window(
    problem: Problem, curve: Spline, scores: np.ndarray, correlation: Correlation | None, scans: int
) -> Feature | None:
    """The window along a curve's covariate in which the residuals' normal `scores` are most clearly off zero.

    Its z-score is that of Σ weight × multiplier × score, where the multiplier is what the term's `by` multiplies the
    curve with. None if no window passes a threshold, which rises with `scans`, the number of curves searched.
    """
    stride = 1 + len(scores) // MOST_ROWS
    x, multiplier = curve.positions(problem.frame.iloc[::stride])
    used = np.flatnonzero(multiplier)
    used = used[np.argsort(x[used], kind="stable")]
    x = x[used]
    rows = stride * used
    loadings = problem.weights[rows] * multiplier[used]
    # A frequency u stands for u separate rows, and adds u times the variance. A survey weight adds u² times.
    independent_variances = loadings * multiplier[used] * problem.weight_of_one_observation[rows]
    variances = independent_variances * _local_variances(scores[rows])

    worst = None
    for sign in (1, -1):
        values = sign * loadings * scores[rows]
        for z, window in highest_windows(x, values, variances, problem.weights[rows], LARGEST_SHARE):
            needed = least_z(scans, (window.stop - window.start) / len(x))
            if z < needed or values[window].sum() < LEAST_MEAN * np.abs(loadings[window]).sum():
                continue
            if correlation is not None:
                # Normal scores are up to π/2 times as correlated as their signs. Their local size cancels in the ratio.
                added = np.pi / 2 * correlation.added_variance(rows[window], loadings[window])
                z /= np.sqrt(1 + added / independent_variances[window].sum())
            if z > needed and (worst is None or z > worst.z):
                worst = Feature(z, rows[window], *_stretch(x, window, curve.period))
    return worst


def with_missed_features(problem: Problem, residual: np.ndarray, correlation: Correlation | None) -> Problem | None:
    """The problem with more knots in each adaptive curve whose `residual` shows a step or peak; None if none does.

    `correlation` is that of the residuals' signs, if the rows depend on each other. The clearest window goes first.
    """
    terms = problem.design.terms
    curves = {index: term for index, term in enumerate(terms) if has_room(term)}  # Splines that may take more knots.
    is_exact = np.abs(residual).max() < FINEST * problem.spread  # Negligible beside the response's spread.
    if is_exact or not curves:
        return None
    scans = len(curves)
    scores = normal_scores(residual, problem.weights)
    changed = {}
    while curves:
        windows = {i: _worst_window(problem, curve, scores, correlation, scans) for i, curve in curves.items()}
        found = {index: feature for index, feature in windows.items() if feature is not None}
        if not found:
            break
        index = max(found, key=lambda each: found[each].z)
        feature = found.pop(index)
        changed[index] = with_feature(curves[index], feature.lo, feature.hi, problem.frame, problem.weights)
        # A correlated covariate shows the same rows, and must not get knots for them.
        scores[feature.rows] = 0.0
        curves = {other: curves[other] for other in found}
    return problem.with_terms(changed) if changed else None
