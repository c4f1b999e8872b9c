"""``knots="adaptive"``: a curve that makes room for a step or a narrow peak.

A *feature* is a stretch of the covariate in which the pilot found the curve to be off. It gets knots of its own. Knots
alone are not enough: one ζ² would then have to suit both the feature and the smooth rest, and would suit neither. So
the prior also gains a step at the feature's middle, and a free height for each B-spline that peaks within it.
"""

from dataclasses import replace
from typing import TypeGuard, cast

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_staq.terms.base import Term
from pymc_staq.terms.bspline import DEGREE, spline_basis
from pymc_staq.terms.covariates import Numeric
from pymc_staq.terms.knots import count_functions
from pymc_staq.terms.spline import Spline, centring_weights, whitened

FEATURE_KNOTS = 5
"""So many even knots span a feature, which is the whole support of one B-spline."""
LEAST_GAP = 0.3
"""An earlier knot gives way to a new one that is within this share of the new ones' distance."""
FEATURE_HEIGHT = 2.0
"""The prior standard deviation of a feature's height, over that of the smooth curve at a row."""
MOST_FUNCTIONS = 64
"""A curve gets no feature that would take it past this. Larger parts are sampled more slowly."""


def has_room(term: Term) -> TypeGuard[Spline]:
    """Whether a term is a curve that may take another feature."""
    if not (isinstance(term, Spline) and term.is_adaptive):
        return False
    return term.parts[-1].name == "nonlinear" and term.k + FEATURE_KNOTS <= MOST_FUNCTIONS


def _with_knots_over(curve: Spline, lo: float, hi: float) -> np.ndarray:
    """The curve's knots, and even ones from `lo` to `hi`. In a cycle those may lie beyond its ends."""
    knots = curve.all_knots
    added = np.linspace(lo, hi, FEATURE_KNOTS)
    least_gap = LEAST_GAP * (added[1] - added[0])
    if curve.period is not None:
        added %= curve.period
    added = added[(knots[0] + least_gap < added) & (added < knots[-1] - least_gap)]
    interior = knots[1:-1]
    is_clear = (np.abs(interior[:, None] - added) > least_gap).all(axis=1)
    return np.unique(np.r_[knots[0], interior[is_clear], added, knots[-1]])


def _feature_curves(curve: Spline) -> np.ndarray:
    """The B-spline coefficients of each feature's step, and of each function that peaks within it, as columns."""
    knots = curve.all_knots
    if curve.period is None:
        peaks = np.r_[knots[0], knots, knots[-1]]
        function = np.arange(curve.k)
    else:
        peaks = np.roll(knots[:-1], 1)
        function = np.arange(curve.k + DEGREE) % curve.k  # The basis repeats its first three functions.
    columns = []
    for lo, hi in curve.features:
        from_middle = peaks - (lo + hi) / 2
        step = (from_middle > 0).astype(float)
        if curve.period is not None:
            step = from_middle / curve.period % 1  # A cycle must climb back to where it fell from.
            from_middle = ((step + 0.5) % 1 - 0.5) * curve.period
        columns += [step, *np.eye(curve.k)[np.abs(from_middle) < (hi - lo) / 2]]
    return np.transpose(columns)[function]


def _with_feature_curves(curve: Spline, basis: sparse.csr_array, weights: np.ndarray) -> np.ndarray:
    """The curve's transform, with the features' curves added to the prior covariance of its non-linear part."""
    assert curve.transform is not None
    line, smooth = np.split(curve.transform, [curve.size - curve.parts[-1].size], axis=1)
    gram = (basis.T @ (basis * weights[:, None])).toarray() / weights.sum()
    smooth_sd = np.sqrt(np.trace(smooth.T @ gram @ smooth))

    # The constant and the line belong to the intercept and the linear part.
    straight = np.column_stack([np.ones(len(line)), line])
    added = _feature_curves(curve)
    added -= straight @ np.linalg.solve(straight.T @ gram @ straight, straight.T @ gram @ added)

    directions, sizes, _ = np.linalg.svd(np.column_stack([smooth, FEATURE_HEIGHT * smooth_sd * added]))
    size = smooth.shape[1]
    return np.column_stack([line, directions[:, :size] * sizes[:size]])


def with_feature(curve: Spline, lo: float, hi: float, frame: pd.DataFrame, weights: np.ndarray) -> Spline:
    """The curve with one more feature, centred on the same rows. In a cycle, `lo` and `hi` are phases."""
    knots = _with_knots_over(curve, lo, hi)
    curve = replace(curve, knots=knots, k=count_functions(knots, curve.period), features=(*curve.features, (lo, hi)))
    x, multiplier = curve.positions(frame)
    is_used = multiplier != 0
    weights = centring_weights(weights[is_used], multiplier[is_used])
    basis = spline_basis(cast(Numeric, curve.covariates[0]), x[is_used], curve.k, curve.period, knots)
    curve = whitened(curve, basis, weights, orthogonal=True)
    return replace(curve, transform=_with_feature_curves(curve, basis, weights))
