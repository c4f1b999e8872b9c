"""The NBPSS prior: its settings, and the elicitation of b and r from c and α."""

import math
from dataclasses import dataclass, fields
from numbers import Real

import numpy as np
from scipy import optimize, sparse, special
from scipy.stats import qmc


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
            if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
                raise ValueError(f"NBPSS: {field.name} must be a positive number, not {value!r}")
            if not isinstance(value, int | float):
                object.__setattr__(self, field.name, float(value))
        if self.alpha >= 0.5:
            raise ValueError(f"NBPSS: alpha must be below 0.5 for the spike to be the narrower, not {self.alpha}")


def elicit(prior: NBPSS, design: np.ndarray | sparse.csr_array, unit: float) -> tuple[float, float]:
    """Find b and r such that P(sup |f| ≤ c | γ) is α in the slab and 1 − α in the spike.

    With S = sup |Z u| √t, u standard normal and t beta prime (1/2, a), b = c² / (2 q_α²) and
    r = (q_α / q_(1−α))² for the quantiles q of S. Only u is simulated, from a fixed Sobol sequence; t is
    integrated exactly.

    Parameters
    ----------
    design
        The part's whitened design Z, at the points over which the supremum is taken.
    unit
        The size of one unit of c.
    """
    uniform = qmc.Sobol(design.shape[1], rng=0).random(2048)
    normal = special.ndtri(np.clip(uniform, 1e-12, 1 - 1e-12))
    suprema = np.sort(np.abs(design @ normal.T).max(axis=0))
    log_squares = 2 * np.log(suprema.reshape(-1, 4).mean(axis=1))

    def log_squared_quantile(level: float) -> float:
        def excess(x: float) -> float:
            return special.betainc(0.5, prior.a, special.expit(x - log_squares)).mean() - level

        return optimize.brentq(excess, log_squares[0] - 200, log_squares[-1] + 200, xtol=1e-10)

    low, high = log_squared_quantile(prior.alpha), log_squared_quantile(1 - prior.alpha)
    return (prior.c * unit) ** 2 / (2 * math.exp(low)), math.exp(low - high)


def slab_probability(zeta2: np.ndarray, a: np.ndarray, b: np.ndarray, r: np.ndarray, odds: np.ndarray) -> np.ndarray:
    """P(γ = 1 | ζ²), with ψ² and ω integrated out; `odds` is a0 / b0."""
    x = zeta2 / (2 * b)
    return special.expit(np.log(odds) + 0.5 * np.log(r) + (a + 0.5) * (np.log1p(x / r) - np.log1p(x)))
