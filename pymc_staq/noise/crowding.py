"""Too many free coefficients for the rows near a quantile.

The likelihood has the power κ and the precision δ². κ is meant to give the check loss the weight κδ² = f / (τ(1−τ)),
where f is the noise's density at its τ-quantile, and its formula takes δ² to be one over the mean check loss. But δ²
answers to the loss of the posterior's *draws*, and each coefficient that is free to move adds to that. With p of them
and n rows, the draws' loss is about κn / (κn − p) times that of the posterior mean. As p nears κn, δ² collapses, the
posterior spreads, and a far quantile drifts outward by several standard deviations of the noise.
"""

import numpy as np
from scipy import special

from pymc_staq.noise.learning_rate import FINEST, density_and_rate
from pymc_staq.support import robust
from pymc_staq.support.loss import check_loss

CROWDED = 1.4
"""If the draws' loss is more than this many times the mean's, the pilot raises κ."""
TOO_CROWDED = 1.75
"""If it is more than this in the finished fit, the fit warns."""


def typical_precision(delta2: np.ndarray) -> float:
    """The harmonic mean of δ²'s draws. Their loss goes as 1 / δ², so a plain mean would hide a collapse."""
    return float(1 / np.mean(1 / delta2))


def crowding(residual: np.ndarray, power: np.ndarray, tau: float, delta2: float, prior: tuple[float, float]) -> float:
    """The ratio of the draws' check loss to that of the posterior mean's `residual`, round its own τ-quantile.

    `power` is κ times the rows' weights. Under δ²'s gamma `prior` (a, b), the draws' loss is (a + Σ power) / δ² − b.
    """
    shape, rate = prior
    of_draws = (shape + power.sum()) / delta2 - rate
    of_mean = power @ check_loss(residual - robust.quantile(residual, tau, power), tau)
    return of_draws / of_mean if of_mean > 0 else 1.0


def aim_and_loss(residual: np.ndarray, weights: np.ndarray, tau: float, spread: float) -> tuple[float, float]:
    """The aim for κδ², and the mean check loss at τ, from the median's `residual`. `spread` is the response's.

    The few rows near a far quantile often understate f, so it counts as at least that of normal noise.
    """
    density, learning_rate = density_and_rate(residual, weights, tau, spread)
    noise_sd = max(robust.spread(residual, weights), FINEST * spread)
    normal_density = np.exp(-(special.ndtri(tau) ** 2) / 2) / np.sqrt(2 * np.pi) / noise_sd
    loss = learning_rate * tau * (1 - tau) / density  # Inverts κ = f · loss / (τ(1−τ)).
    return max(density, normal_density) / (tau * (1 - tau)), loss
