"""Where chains start."""

import numpy as np

from pymc_staq.kernels.records import State
from pymc_staq.problem.preparation import Problem
from pymc_staq.support import robust


def start(problem: Problem, tau: float, rng: np.random.Generator, *, in_slab: bool) -> State:
    """A dispersed start, with every part in the slab or every selected part in the spike."""
    priors, y = problem.priors, problem.y
    gamma = (in_slab | ~priors.selected).astype(np.int64)
    psi2 = priors.b / priors.a
    zeta2 = np.where(gamma, 1.0, priors.r) * psi2 * np.exp(rng.uniform(-1, 1, len(gamma)))
    sd = np.full(problem.design.size, 0.5 * problem.spread)
    for placed, variance in zip(problem.design.parts, zeta2, strict=True):
        sd[placed.columns] = np.sqrt(variance)
    beta = rng.normal(0.0, sd)
    beta[0] += robust.quantile(y, tau, problem.weights)
    w = tau * (1 - tau) * (np.abs(y - beta[0]) + problem.spread)
    return State(beta, zeta2, gamma, psi2, np.full(len(gamma), 0.5), w, np.array([1 / w.mean()]))
