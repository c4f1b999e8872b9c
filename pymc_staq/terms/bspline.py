"""Cubic B-splines on equidistant knots over [0, 1], and their split into a linear and a non-linear part."""

import numpy as np
from scipy import sparse

from pymc_staq.terms.base import centred, whitening


def bspline_basis(x: np.ndarray, k: int) -> sparse.csr_array:
    """`k` functions, continued linearly outside [0, 1]. Each row has four entries that sum to one."""
    position = x * (k - 3)
    start = np.clip(np.floor(position), 0, k - 4)
    t = np.clip(position - start, 0, 1)
    s, beyond = 1 - t, position - start - t
    values = np.empty((len(x), 4))
    values[:, 0] = s**3 / 6 - beyond * s**2 / 2
    values[:, 1] = 2 / 3 - t**2 * (1 - t / 2) - beyond * t * (2 - 1.5 * t)
    values[:, 2] = 2 / 3 - s**2 * (1 - s / 2) + beyond * s * (2 - 1.5 * s)
    values[:, 3] = t**3 / 6 + beyond * t**2 / 2
    indices = start.astype(np.int32)[:, None] + np.arange(4, dtype=np.int32)
    return sparse.csr_array((values.ravel(), indices.ravel(), np.arange(0, values.size + 1, 4)), shape=(len(x), k))


def distinct_values(x: np.ndarray) -> int:
    """How many values a basis over x's range can tell apart. Closer ones would leave it only rounding error."""
    return len(np.unique(np.round((x - x.min()) / (np.ptp(x) or 1.0), 5)))


def split_transform(basis: sparse.csr_array, weights: np.ndarray, *, orthogonal: bool) -> np.ndarray:
    """Map [linear, non-linear] coefficients to B-spline coefficients, under a second-difference penalty.

    B-splines reproduce straight lines, so centring, and taking the trend over the observed rows out of the
    non-linear part, change this map only and leave the basis sparse.
    """
    k = basis.shape[1]
    differences = np.diff(np.eye(k), 2, axis=0)
    line = centred(((np.arange(k) - 1) / (k - 3))[:, None], basis, weights)
    curves = whitening(differences.T @ differences, 2)
    if orthogonal:
        curves = centred(curves, basis, weights)
        x = basis @ line[:, 0]
        curves = curves - line * (((weights * x) @ basis) @ curves / (weights @ x**2))
    return np.hstack([line, curves])


def cyclic_transform(basis: sparse.csr_array, weights: np.ndarray) -> np.ndarray:
    """Map whitened coefficients to those of a spline whose last three functions repeat its first three."""
    k = basis.shape[1] - 3
    identity = np.eye(k)
    differences = np.roll(identity, 1, axis=1) - 2 * identity + np.roll(identity, -1, axis=1)
    return centred(whitening(differences.T @ differences, 1)[np.arange(k + 3) % k], basis, weights)
