"""The sandwich correction: a random effect that widens the posterior where the likelihood is too sure.

Let R be the correlation between rows of their residuals' signs, and X the design with each row divided by the
likelihood's noise scale. Let the divided residuals have the density f·t at their quantile, where t has the mean 1. It
varies only if the likelihood has less than the whole scale. With the rows' weights u and G = Xᵀ(ut)X, the estimates
have the sampling covariance G⁻¹ Xᵀu R uX G⁻¹ · τ(1−τ) / f². The learning rate gives the posterior G⁻¹ · τ(1−τ) / f².
The likelihood then uses β + Uz with z standard normal, where UUᵀ is the rest.
"""

import numpy as np

from pymc_staq.noise.correlation import Correlation
from pymc_staq.noise.scale import NoiseScale, evened
from pymc_staq.problem.packed import RIDGE, Packed

LEAST_EXCESS = 0.1
"""A direction is corrected if that adds more than this share to its variance."""
MOST_LEVELS = 300
"""The banded part is the largest term of regions or groups. With more levels, correcting it would cost their cube."""
MOST_BANDED = 900
"""The most coefficients with which it is corrected, if each level has several."""
LEAST_EIGENVALUE = 1e-8
"""A direction with less than this share of the largest sum of squares is one in which the columns are collinear."""


def _corrected_columns(packed: Packed) -> np.ndarray:
    """The positions of the design's columns that are corrected: all but those of a large banded part."""
    banded = packed.banded_columns
    is_large = len(banded) > min(MOST_LEVELS * packed.layout.group_size, MOST_BANDED)  # `group_size` is for one level.
    return np.delete(np.arange(packed.size), banded if is_large else [])


def _inverse_root(gram: np.ndarray) -> np.ndarray:
    """B⁺, with B⁺ᵀ·gram·B⁺ = I. It has one column for each direction in which the design is not collinear."""
    # A column may vanish on the rows but for rounding, and must not be scaled up to a real one.
    norms = np.sqrt(gram.diagonal() + RIDGE * gram.diagonal().mean())
    values, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
    spanned = values > LEAST_EIGENVALUE * values[-1]
    return vectors[:, spanned] / np.sqrt(values[spanned]) / norms[:, None]


def is_needed(scale: NoiseScale | None, correlation: Correlation | None) -> bool:
    """Whether the rows depend on each other, or the likelihood has only sᵖ, with p < 1, of their noise scale s."""
    return correlation is not None or (scale is not None and scale.power < 1)


def loadings(
    packed: Packed, weights: np.ndarray, scale: NoiseScale | None, correlation: Correlation | None, tau: float
) -> np.ndarray:
    """U = B⁺V √(d τ(1−τ)), for residuals whose density f is 1. For others, divide it by f.

    Here G = BᵀB. d are the eigenvalues above `LEAST_EXCESS` of B⁺ᵀ (Xᵀu R uX − G) B⁺, and V their vectors.
    """
    relative_density = np.ones(len(weights)) if scale is None else scale.in_likelihood / scale.values  # t
    relative_density /= np.average(relative_density, weights=weights)
    divided = evened(weights, scale)  # `packed` is not divided by the scale, so the weights carry that.
    twice_divided = evened(divided, scale)

    def times_excess(x: np.ndarray) -> np.ndarray:  # Mx, for the M with XᵀMX = Xᵀu R uX − G.
        within_rows = twice_divided * (1 - relative_density) * x
        return within_rows if correlation is None else within_rows + divided * correlation.excess(divided * x)

    columns = _corrected_columns(packed)
    root = _inverse_root(packed.quadratic(lambda x: twice_divided * relative_density * x, columns))  # B⁺, from G.
    excess = packed.quadratic(times_excess, columns)  # XᵀMX
    values, vectors = np.linalg.eigh(root.T @ excess @ root)
    kept = np.flatnonzero(values > LEAST_EXCESS)[::-1]  # The largest first.
    result = np.zeros((packed.size, len(kept)))
    result[columns] = root @ vectors[:, kept] * np.sqrt(values[kept] * tau * (1 - tau))
    return result
