"""Cubic B-splines, and their split into a linear and a non-linear part.

A P-spline is a B-spline basis whose coefficients have a penalty on their second differences (Eilers and Marx, 1996).
As a prior, that is a second-order random walk (Lang and Brezger, 2004). The penalty is blind to a constant, which the
intercept holds, and to a trend, which becomes the linear part. Beyond the knots, every curve follows its tangent.

References
----------
de Boor, C. (1972). On calculating with B-splines. Journal of Approximation Theory 6, 50–62.

Eilers, P. H. C. and Marx, B. D. (1996). Flexible smoothing with B-splines and penalties. Statistical Science 11,
89–121.

Lang, S. and Brezger, A. (2004). Bayesian P-splines. Journal of Computational and Graphical Statistics 13, 183–212.
"""

import numpy as np
from scipy import linalg, sparse

from pymc_staq.terms.base import CURVE_POINTS
from pymc_staq.terms.building import centred, whitening
from pymc_staq.terms.covariates import Numeric

DEGREE = 3
"""The splines are cubic, so m intervals carry m + 3 functions."""
ROW_ENTRIES = DEGREE + 1
"""The number of functions that are not zero on an interval. Each row of a basis stores exactly these."""
SOUND_SHARE = 1e-5
"""Curves whose mean square over the rows is under this share of their coefficients' are mostly cancellation."""
_FINEST_SHARE = 1e-11
"""Of such curves, a direction under this share is too close to rounding error to be kept."""


# Bases


def _sparse_rows(entries: np.ndarray, interval: np.ndarray, k: int) -> sparse.csr_array:
    """The basis with `k` columns whose row i holds ``entries[i]``, from the column ``interval[i]`` on."""
    indices = interval.astype(np.int32)[:, None] + np.arange(ROW_ENTRIES, dtype=np.int32)
    row_starts = np.arange(0, entries.size + 1, ROW_ENTRIES)
    return sparse.csr_array((entries.ravel(), indices.ravel(), row_starts), shape=(len(interval), k))


def bspline_basis(x: np.ndarray, k: int) -> sparse.csr_array:
    """`k` functions on even knots, continued linearly outside [0, 1]. Each row has four entries that sum to one.

    At the share t of the way through an interval, with s = 1 − t, the entries are s³/6, 2/3 − t²(1 − t/2),
    2/3 − s²(1 − s/2) and t³/6. Outside, each gains its derivative times the distance.
    """
    n_intervals = k - DEGREE
    position = x * n_intervals
    interval = np.clip(np.floor(position), 0, n_intervals - 1)
    t = np.clip(position - interval, 0, 1)
    s = 1 - t
    beyond = position - interval - t
    entries = np.empty((len(x), ROW_ENTRIES))
    entries[:, 0] = s**3 / 6 - beyond * s**2 / 2
    entries[:, 1] = 2 / 3 - t**2 * (1 - t / 2) - beyond * t * (2 - 1.5 * t)
    entries[:, 2] = 2 / 3 - s**2 * (1 - s / 2) + beyond * s * (2 - 1.5 * s)
    entries[:, 3] = t**3 / 6 + beyond * t**2 / 2
    return _sparse_rows(entries, interval, k)


def _padded(knots: np.ndarray, *, cyclic: bool = False) -> np.ndarray:
    """The knots with three more at each end, which repeat the end's width, or else go round the cycle."""
    widths = np.diff(knots)
    if cyclic:
        steps_down = widths[::-1][:DEGREE]
        steps_up = widths[:DEGREE]
    else:
        steps_down = np.full(DEGREE, widths[0])
        steps_up = np.full(DEGREE, widths[-1])
    below = knots[0] - np.cumsum(steps_down)[::-1]
    above = knots[-1] + np.cumsum(steps_up)
    return np.concatenate([below, knots, above])


def uneven_basis(x: np.ndarray, knots: np.ndarray, *, cyclic: bool = False) -> sparse.csr_array:
    """As `bspline_basis`, on any increasing knots, by the recursion of de Boor (1972).

    With the knots t, and B[j, 0] the indicator of the interval from t[j] to t[j+1], the functions of degree d are

        B[j, d] = a[j] B[j, d−1] + (1 − a[j+1]) B[j+1, d−1],  where a[j] = (x − t[j]) / (t[j+d] − t[j]).

    Parameters
    ----------
    x
        The covariate's values.
    knots
        The knots, with both ends. They are in x's units, which keeps its digits beside an outlier.
    cyclic
        Whether the two ends are one point of a cycle.
    """
    padded = _padded(knots, cyclic=cyclic)
    n_intervals = len(knots) - 1
    inside = np.clip(x, knots[0], knots[-1])
    interval = np.clip(np.searchsorted(knots, inside, "right") - 1, 0, n_intervals - 1)
    entries = np.zeros((ROW_ENTRIES, len(x)))
    entries[0] = 1
    for degree in range(1, DEGREE + 1):
        # The last round is linear in its point, with a third of the cubic's slope. So three times the distance
        # beyond the knots gives the tangent there.
        point = inside if degree < DEGREE else inside + DEGREE * (x - inside)
        for j in reversed(range(degree)):
            support_start = padded[interval + ROW_ENTRIES + j - degree]
            support_end = padded[interval + ROW_ENTRIES + j]
            per_width = entries[j] / (support_end - support_start)
            entries[j + 1] += per_width * (point - support_start)
            entries[j] = per_width * (support_end - point)
    return _sparse_rows(entries.T, interval, n_intervals + DEGREE)


def curve_basis(covariate: Numeric, x: np.ndarray, k: int, knots: np.ndarray | None) -> sparse.csr_array:
    """The basis on `knots`, or if they are None, that of `k` functions on even knots over the covariate's range."""
    if covariate.is_clamped:
        x = np.clip(x, covariate.lo, covariate.hi)
    if knots is None:
        return bspline_basis(covariate.scaled(x), k)
    return uneven_basis(x, knots)


def spline_basis(
    covariate: Numeric, x: np.ndarray, k: int, period: float | None, knots: np.ndarray | None
) -> sparse.csr_array:
    """The B-splines at x. A cycle's basis has three further columns, which its transform ties to the first three."""
    if period is None:
        return curve_basis(covariate, x, k, knots)
    if knots is None:
        return bspline_basis(x / period % 1, k + DEGREE)
    return uneven_basis(x % period, knots, cyclic=True)


def curve_grid(covariate: Numeric, period: float | None, knots: np.ndarray | None) -> np.ndarray:
    """The points at which a curve is reported: over the covariate's range, or over one cycle of it."""
    if period:
        return np.linspace(covariate.lo, min(covariate.hi, covariate.lo + period), CURVE_POINTS)
    if knots is None:
        return np.linspace(covariate.lo, covariate.hi, CURVE_POINTS)
    # Even points would step over what the close knots resolve.
    steps = np.linspace(0, len(knots) - 1, CURVE_POINTS)
    return np.interp(steps, np.arange(len(knots)), knots)


# Transforms from whitened coefficients to B-spline coefficients


def _even_line(basis: sparse.csr_array, weights: np.ndarray) -> np.ndarray:
    """The column of coefficients that gives x itself on even knots over [0, 1], centred."""
    k = basis.shape[1]
    peaks = (np.arange(k) - 1) / (k - DEGREE)
    return centred(peaks[:, None], basis, weights)


def _uneven_line(basis: sparse.csr_array, weights: np.ndarray, knots: np.ndarray, span: float) -> np.ndarray:
    """The column of coefficients that gives x itself, centred and in units of `span`.

    Each is the mean of its function's three inner knots (the Greville abscissa).
    """
    column_weights = weights @ basis
    # Measured from where most rows are, the knots keep their digits beside an outlier.
    origin = knots[np.clip(np.argmax(column_weights) - 1, 0, len(knots) - 1)]
    padded = _padded(knots - origin)
    line = (padded[1:-3] + padded[2:-2] + padded[3:-1]) / 3
    mean = column_weights @ line / weights.sum()
    return (line - mean)[:, None] / span


def _with_trend(curves: np.ndarray, line: np.ndarray) -> np.ndarray:
    """Add the trend in the coefficients, to which the penalty is blind, and take out the direction that gives `line`.

    On even knots the two are one. On others the trend is a curve, much like log x, and as likely as the smoothest.
    """
    k = len(curves)
    trend = np.arange(k) - (k - 1) / 2
    trend = trend * np.linalg.norm(curves[:, 0]) / np.linalg.norm(trend)
    extended = np.column_stack([curves, trend])
    # The columns are orthogonal, so these are the line's coordinates in them.
    line_coordinates = line.T @ extended / (extended**2).sum(axis=0)
    return extended @ linalg.null_space(line_coordinates)


def _orthogonal_over_rows(
    curves: np.ndarray, line: np.ndarray, basis: sparse.csr_array, weights: np.ndarray
) -> np.ndarray:
    """The curves less their weighted least-squares lines over the rows."""
    curves = centred(curves, basis, weights)
    x = basis @ line[:, 0]
    slopes = ((weights * x) @ basis) @ curves / (weights @ x**2)
    return curves - line * slopes


def _orthogonal_in_coefficients(curves: np.ndarray, line: np.ndarray) -> np.ndarray:
    """The paper's constraint, for uneven knots: the curves' coefficients are orthogonal to the line's."""
    direction = linalg.orth(line - line.mean())
    return curves - direction @ (direction.T @ curves)


def _resolved(curves: np.ndarray, basis: sparse.csr_array, weights: np.ndarray, finest: float) -> np.ndarray:
    """The curves, or if they nearly vanish on the rows, their directions whose share of mean square is over `finest`.

    That happens when nearly all rows lie in a speck of one interval. The prior would scale the curves up until they
    mattered on the rows, and the rounding error of XᵀWX would then outweigh its precision in the other directions.
    """
    basis_gram = (basis.T @ (basis * weights[:, None])).toarray()
    curves_gram = curves.T @ basis_gram @ curves
    without_cancellation = np.sum(np.abs(curves) * (basis_gram @ np.abs(curves)))
    if np.trace(curves_gram) > SOUND_SHARE * without_cancellation:
        return curves
    eigenvalues, eigenvectors = np.linalg.eigh(curves_gram)
    kept = eigenvectors[:, eigenvalues > finest * without_cancellation]
    return curves @ kept[:, ::-1]


def split_transform(
    basis: sparse.csr_array,
    weights: np.ndarray,
    *,
    orthogonal: bool,
    knots: np.ndarray | None = None,
    span: float = 1.0,
    finest: float = _FINEST_SHARE,
) -> np.ndarray:
    """Map [linear, non-linear] coefficients to B-spline coefficients, under the penalty DᵀD of second differences.

    B-splines on any knots reproduce straight lines, so centring, and taking the trend over the observed rows out of
    the non-linear part, change this map only and leave the basis sparse.

    Parameters
    ----------
    basis
        The k B-splines on the fitted rows.
    weights
        The rows' weights.
    orthogonal
        Whether the curves are orthogonal to the constant and the line over the rows. Otherwise their coefficients are
        orthogonal to those of the constant and the line, which is the paper's constraint.
    knots
        The basis's knots. None stands for even ones over [0, 1].
    span
        The line rises by one over this length, in the units of `knots`.
    finest
        The least share of mean square that a direction needs, if the curves are mostly cancellation.

    Returns
    -------
    numpy.ndarray
        A column for the line, and then k − 2 for the curves, or fewer if rounding error would swamp them.
    """
    k = basis.shape[1]
    differences = np.diff(np.eye(k), 2, axis=0)
    curves = whitening(differences.T @ differences, nullity=2)
    if knots is None:
        line = _even_line(basis, weights)
    else:
        line = _uneven_line(basis, weights, knots, span)
        curves = _with_trend(curves, line)

    if orthogonal:
        curves = _orthogonal_over_rows(curves, line, basis, weights)
    elif knots is not None:
        # On even knots the line is in the penalty's null space, so whitening has done this already.
        curves = _orthogonal_in_coefficients(curves, line)
    return np.hstack([line, _resolved(curves, basis, weights, finest)])


def cyclic_transform(basis: sparse.csr_array, weights: np.ndarray) -> np.ndarray:
    """Map whitened coefficients to those of a centred spline whose last three functions repeat its first three.

    The second differences go round the cycle, so the penalty is blind to a constant alone, and there is no line.
    """
    k = basis.shape[1] - DEGREE
    identity = np.eye(k)
    differences = np.roll(identity, 1, axis=1) - 2 * identity + np.roll(identity, -1, axis=1)
    curves = whitening(differences.T @ differences, nullity=1)
    wrapped_rows = np.arange(k + DEGREE) % k
    return centred(curves[wrapped_rows], basis, weights)
