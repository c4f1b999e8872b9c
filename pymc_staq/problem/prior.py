"""The NBPSS prior: its settings, and the elicitation of b and r from c and α.

The normal beta prime spike and slab prior is that of Klein, Carlan, Kneib, Lang and Wagner (2021). For a part with
whitened coefficients β, and with r(1) = 1 and r(0) = r:

    β ~ Normal(0, ζ² I)       ζ² ~ Gamma(1/2, rate 1 / (2 r(γ) ψ²))
    γ ~ Bernoulli(ω)          ω ~ Beta(a0, b0)          ψ² ~ InverseGamma(a, b)

With ψ² integrated out, ζ² / (2 r(γ) b) is beta prime (1/2, a).

References
----------
Klein, N., Carlan, M., Kneib, T., Lang, S. and Wagner, H. (2021). Bayesian effect selection in structured additive
distributional regression models. Bayesian Analysis 16(2), 545–573.
"""

import math
from dataclasses import dataclass, fields
from functools import lru_cache
from numbers import Real

import numpy as np
from scipy import optimize, sparse, special

from pymc_staq.kernels.records import Priors

SELECTED = 0.5
"""A part is selected from this inclusion probability on."""
SOBOL_POINTS = 2048
"""The simulated coefficient vectors of one elicitation. A Sobol sequence is balanced at a power of two."""
POOLED = 16
"""The sorted suprema are averaged this many at a time, which makes the search for a quantile as much cheaper."""
BRACKET = 200
"""How far beyond the simulated values the search for a quantile may reach, on the log scale. The tails are heavy."""
RELIABLE_LOGIT = 25
"""Beyond this, rounding spoils the logit of a probability."""
LARGEST_KEPT = 64
"""The simulated vectors are kept for later parts of the same size, up to this many coefficients."""


@dataclass(frozen=True)
class NBPSS:
    """The normal beta prime spike and slab prior of one part of an effect.

    Parameters
    ----------
    c : float
        An effect that never exceeds this size is negligible. It is in units of the response's robust spread
        (IQR / 1.349), or in the response's own units under ``preset="paper"``.
    alpha : float
        The prior probability that an included part stays below `c`, and that an excluded one exceeds it.
    a : float
        The shape of ψ²'s inverse gamma prior. Smaller values give heavier tails.
    a0, b0 : float
        The beta prior of ω. The prior inclusion probability is ``a0 / (a0 + b0)``.
    """

    c: float = 0.1
    alpha: float = 0.1
    a: float = 5
    a0: float = 1
    b0: float = 1

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            is_number = isinstance(value, Real) and not isinstance(value, bool)
            if not is_number or not 0 < float(value) < math.inf:
                raise ValueError(f"NBPSS: {field.name} must be a positive number, not {value!r}")
            if not isinstance(value, int | float):
                object.__setattr__(self, field.name, float(value))
        if self.alpha >= 0.5:
            raise ValueError(f"NBPSS: alpha must be below 0.5 for the spike to be the narrower, not {self.alpha}")


def _normal_vectors(size: int) -> np.ndarray:
    """Standard normal vectors from a fixed Sobol sequence, one in each row."""
    from scipy.stats import qmc  # Slow to import, and a loaded fit has no need of it.

    uniform = qmc.Sobol(size, rng=0).random(SOBOL_POINTS)
    # A point on the cube's edge would become infinite.
    return special.ndtri(np.clip(uniform, 1e-12, 1 - 1e-12))


_kept_normal_vectors = lru_cache(maxsize=8)(_normal_vectors)


def _log_squared_suprema(design: np.ndarray | sparse.csr_array) -> np.ndarray:
    """Simulate log (sup |Z u|)² for a standard normal u, in increasing order."""
    size = design.shape[1]
    normal = _kept_normal_vectors(size) if size <= LARGEST_KEPT else _normal_vectors(size)
    if size == 1:
        design = np.array([[abs(design).max()]])  # A line is largest at one point, whatever its slope.
    effects = design @ normal.T
    suprema = np.sort(np.abs(effects, out=effects).max(axis=0))
    return 2 * np.log(suprema.reshape(-1, POOLED).mean(axis=1))


def elicit(prior: NBPSS, design: np.ndarray | sparse.csr_array, unit: float) -> tuple[float, float]:
    """Find b and r such that P(sup |f| ≤ c | γ) is α in the slab and 1 − α in the spike.

    These are the two statements of the paper's section "Prior elicitation". With S = sup |Z u| √t, u standard normal
    and t beta prime (1/2, a), b = c² / (2 q_α²) and r = (q_α / q_(1−α))² for the quantiles q of S. Only u is
    simulated, from a fixed Sobol sequence; t is integrated exactly.

    Parameters
    ----------
    prior
        The settings that give c, α and a.
    design
        The part's whitened design Z, at the points over which the supremum is taken.
    unit
        The size of one unit of c.
    """
    log_squares = _log_squared_suprema(design)

    def log_squared_quantile(level: float) -> float:
        def excess(log_square: float) -> float:
            # t / (1 + t) is beta (1/2, a).
            return special.betainc(0.5, prior.a, special.expit(log_square - log_squares)).mean() - level

        # The quantile lies between those that the least and the largest supremum would give alone.
        log_quantile_of_t = special.logit(special.betaincinv(0.5, prior.a, level))
        if abs(log_quantile_of_t) < RELIABLE_LOGIT:
            least_shift, largest_shift = log_quantile_of_t - 1, log_quantile_of_t + 1
        else:
            least_shift, largest_shift = -BRACKET, BRACKET
        return optimize.brentq(excess, log_squares[0] + least_shift, log_squares[-1] + largest_shift, xtol=1e-10)

    low = log_squared_quantile(prior.alpha)
    high = log_squared_quantile(1 - prior.alpha)
    b = (prior.c * unit) ** 2 / (2 * math.exp(low))
    r = math.exp(low - high)
    return b, r


def slab_probability(zeta2: np.ndarray, a: np.ndarray, b: np.ndarray, r: np.ndarray, odds: np.ndarray) -> np.ndarray:
    """Return P(γ = 1 | ζ²), with ψ² and ω integrated out.

    With t = ζ² / (2b), the prior `odds` a0 / b0 are multiplied by the ratio of the two beta prime densities,
    √r ((1 + t/r) / (1 + t))^(a + 1/2).
    """
    t = zeta2 / (2 * b)
    log_odds = np.log(odds) + 0.5 * np.log(r) + (a + 0.5) * (np.log1p(t / r) - np.log1p(t))
    return special.expit(log_odds)


def inclusion_of(priors: Priors, zeta2: np.ndarray) -> np.ndarray:
    """Return the inclusion probabilities, from ζ² as draw × part. A part that is always in has 1."""
    chances = slab_probability(zeta2, priors.a, priors.b, priors.r, priors.a0 / priors.b0)
    return np.where(priors.selected, chances.mean(axis=0), 1.0)
