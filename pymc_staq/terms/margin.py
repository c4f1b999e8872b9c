"""A numeric margin of ``te()``: a whitened P-spline with the columns [line, curves]. A cycle has no line."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pymc_staq.terms.bspline import SOUND_SHARE, cyclic_transform, spline_basis, split_transform
from pymc_staq.terms.covariates import Numeric
from pymc_staq.terms.knots import count_distinct, given_knots, place_knots

Placement = str | list[Any]
"""The word "even" or "blend", or the user's interior knots."""


class Margin(NamedTuple):
    """One covariate's P-spline on the training rows. `k` and `knots` are as in `Spline`."""

    basis: sparse.csr_array
    transform: np.ndarray
    k: int
    knots: np.ndarray | None


def build_margin(
    covariate: Numeric,
    x: np.ndarray,
    weights: np.ndarray,
    *,
    k: int | None,
    most: int,
    placement: Placement,
    period: float | None,
    text: str,
) -> Margin:
    """A margin of the term `text`. Without `k` it has `most` functions, or as many as x has values."""
    asked = (
        given_knots(placement, covariate, k=k, period=period, text=text) if isinstance(placement, list) else placement
    )
    n_distinct = count_distinct(x, weights, asked, period)
    if n_distinct < 2:
        raise ValueError(f"in {text}, all values of {covariate.expression.label!r} are one point of the cycle")
    k, knots = place_knots(asked, covariate, x, weights, k=k, most=most, n_distinct=n_distinct, period=period)
    basis = spline_basis(covariate, x, k=k, period=period, knots=knots)
    if period is not None:
        return Margin(basis, cyclic_transform(basis, weights), k, knots)

    span = covariate.hi - covariate.lo
    # The two margins' cancellations multiply, so each may have less of it than a curve alone.
    transform = split_transform(basis, weights, orthogonal=True, knots=knots, span=span, finest=SOUND_SHARE)
    if n_distinct == 2 or transform.shape[1] == 1:
        return Margin(basis, transform[:, :1], k, knots)

    # In a surface one ζ² covers all products, so the line and the curves get equal prior variance whatever k is.
    sums_of_squares = weights @ (basis @ transform) ** 2
    transform[:, 1:] *= np.sqrt(sums_of_squares[0] / sums_of_squares[1:].sum())
    return Margin(basis, transform, k, knots)
