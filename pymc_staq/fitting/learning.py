"""The learning rate κ, which makes the posterior's spread match the sampling variance τ(1−τ) / f²."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy import stats

from pymc_staq.fitting.starts import start
from pymc_staq.kernels.products import residuals
from pymc_staq.kernels.records import Rows, allocate
from pymc_staq.kernels.sweep import sweep
from pymc_staq.problem.preparation import Problem
from pymc_staq.support import robust
from pymc_staq.support.threads import one_blas_thread

PILOT_TUNE, PILOT_SWEEPS = 60, 200
DENSEST = 10.0
"""The bound on f, in inverse robust spreads of the residuals. Only ties come near it."""
FINEST = 1e-3
"""The least spread that residuals count as having, as a share of the response's. Only exact fits are below it."""


def rate_from_residuals(residual: np.ndarray, weights: np.ndarray, tau: float, spread: float) -> float:
    """κ = f · mean ρτ(residual) / (τ(1−τ)), with f the residuals' density at their τ-quantile.

    f is a difference quotient of quantiles with Hall and Sheather's bandwidth, widened until it clears any tie.
    κ has no upper bound: a wild response shrinks δ², and κ must grow to cancel that.
    """
    if not np.isfinite(residual).all():  # A gamma draw with a NaN shape would never return.
        raise FloatingPointError("the pilot run for the learning rate gave residuals that are not finite")
    z, v = stats.norm.ppf(tau), tau * (1 - tau)
    h = (1.96**2 * 1.5 * stats.norm.pdf(z) ** 2 / (2 * z**2 + 1) / weights.sum()) ** (1 / 3)
    most = DENSEST / max(robust.spread(residual, weights), FINEST * spread)
    while True:
        lo, hi = max(tau - h, 0.0), min(tau + h, 1.0)
        lower, centre, upper = robust.quantile(residual, [lo, tau, hi], weights)
        if (upper - lower) * most > hi - lo or h >= 1:
            break
        h *= 2
    density = (hi - lo) / max(upper - lower, (hi - lo) / most)
    loss = np.average((residual - centre) * (tau - (residual < centre)), weights=weights)
    # An asymmetric Laplace law at the bound has this loss, so an exact fit gets κ = 1 and not 0.
    return float(density * max(loss, v / most) / v)


def _pilot_residuals(problem: Problem, tau: float, kappa: float, precision_prior: tuple[float, float]) -> np.ndarray:
    """The residuals of a short run's mean. Its seed is fixed, so that κ depends on the data alone."""
    rng, layout = np.random.default_rng(0), problem.layout
    state, work = start(problem, tau, rng, in_slab=True), allocate(layout)
    state.beta[:] -= problem.priors.mean
    y = problem.y - problem.priors.mean[0]
    rows = Rows(y, kappa * problem.weights, tau, precision_prior[0], precision_prior[1] * problem.unit)
    total = np.zeros_like(state.beta)
    for done in range(PILOT_TUNE + PILOT_SWEEPS):
        sweep(rng, layout, problem.priors, rows, state, work, 1, True)
        if done >= PILOT_TUNE:
            total += state.beta
    residuals(layout, y, total / PILOT_SWEEPS, work)
    return work.residual


def learning_rates(
    problem: Problem,
    levels: Sequence[float],
    given: float | None,
    precision_prior: tuple[float, float],
    cores: int,
) -> dict[float, float]:
    """κ for each level: `given`, or else from one pilot run at the median and one more at the level."""
    if given is not None:
        return dict.fromkeys(levels, given)

    def pilot(tau: float, earlier: np.ndarray) -> np.ndarray:
        return _pilot_residuals(problem, tau, rate(tau, earlier), precision_prior)

    def rate(tau: float, residual: np.ndarray) -> float:
        return rate_from_residuals(residual, problem.weights, tau, problem.spread)

    with one_blas_thread, ThreadPoolExecutor(cores) as pool:
        at_median = pilot(0.5, problem.y)
        return dict(zip(levels, pool.map(lambda tau: rate(tau, pilot(tau, at_median)), levels), strict=True))
