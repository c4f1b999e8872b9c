"""The learning rate κ: the power of the likelihood at which the posterior has the estimator's sampling variance.

For the τ-quantile of n rows that variance is τ(1−τ) / (n f²), where f is the noise's density at the quantile. The
asymmetric Laplace posterior has the variance 1 / (n κ δ² f), and its precision δ² is about 1 / mean ρτ(residual), where
ρτ is the check loss. They agree at

    κ = f · mean ρτ(residual) / (τ(1−τ)).

References
----------
Hall and Sheather (1988), "On the distribution of a studentized quantile", for the bandwidth of f.
"""

import numpy as np
from scipy import special

from pymc_staq.support import robust
from pymc_staq.support.loss import check_loss

DENSEST = 10.0
"""The bound on f, in inverse robust spreads (interquartile range / 1.349) of the residuals. Only ties come near it."""
FINEST = 1e-3
"""The least spread that residuals count as having, as a share of the response's. Only exact fits are below it."""


def _bandwidth(tau: float, rows: float) -> float:
    """The half-width in τ for f: Hall and Sheather's h = [1.96² · 1.5 φ(z)² / ((2z² + 1) n)]^(1/3), z = Φ⁻¹(τ)."""
    z = special.ndtri(tau)
    return (1.96**2 * 1.5 * np.exp(-(z**2)) / (2 * np.pi) / (2 * z**2 + 1) / rows) ** (1 / 3)


def _density(residual: np.ndarray, weights: np.ndarray, tau: float, bound: float) -> tuple[float, float]:
    """f = 2h / (Q(τ + h) − Q(τ − h)), and Q(τ), for the residuals' quantiles Q. h doubles while f ≥ `bound` (ties)."""
    h = _bandwidth(tau, weights.sum())
    while True:
        low_level = max(tau - h, 0.0)
        high_level = min(tau + h, 1.0)
        lower, centre, upper = robust.quantile(residual, [low_level, tau, high_level], weights)
        mass = high_level - low_level
        if (upper - lower) * bound > mass or h >= 1:
            return mass / max(upper - lower, mass / bound), centre
        h *= 2


def density_and_rate(residual: np.ndarray, weights: np.ndarray, tau: float, spread: float) -> tuple[float, float]:
    """f, the residuals' density at their τ-quantile, and the learning rate κ. `spread` is the response's robust one.

    κ has no upper bound: a wild response shrinks δ², and κ must grow to cancel that.
    """
    if not np.isfinite(residual).all():  # A gamma draw with a NaN shape would never return.
        raise FloatingPointError("the pilot run for the learning rate gave residuals that are not finite")
    bound = DENSEST / max(robust.spread(residual, weights), FINEST * spread)
    density, centre = _density(residual, weights, tau, bound)
    loss = np.average(check_loss(residual - centre, tau), weights=weights)
    variance_of_sign = tau * (1 - tau)
    # An asymmetric Laplace law at the bound has this loss, so an exact fit gets κ = 1 and not 0.
    least_loss = variance_of_sign / bound
    return float(density), float(density * max(loss, least_loss) / variance_of_sign)
